import { LocalEndpoint } from '../../dist/api/local-endpoint.js'
import { MaepNode } from '../../dist/api/maep-node.js'
import { openNode } from '../../dist/node/open-node.js'
import { defer, temporaryFolder } from '../support/cleanup.js'
import { LOOPBACK, startNode } from '../support/nodes.js'
import { checkFullRecipient, checkFullSender } from './full-disk-checks.js'

/** Two real nodes, of which one has a LevelDB that refuses to write on demand. */
async function pairWithFallibleDisk() {
  const home = temporaryFolder()
  const node = { name: 'alice' }
  let full = false
  const restart = async () => {
    await node.client?.close()
    const core = await openNode({ home, listen: [LOOPBACK] })
    const { disk } = core.store
    for (const name of ['write', 'recover']) {
      const real = disk[name].bind(disk)
      disk[name] = (...args) => (full ? Promise.reject(new Error('IO error: No space left on device')) : real(...args))
    }
    node.client = new MaepNode(new LocalEndpoint(core))
  }
  await restart()
  defer(() => node.client.close())
  const peer = { name: 'bob', client: await startNode() }
  await peer.client.join((await node.client.invite({ name: peer.name })).token, { name: node.name })
  return { node, peer, restart, disk: { fill: () => (full = true), free: () => (full = false) } }
}

describe('a full disk', () => {
  it('makes a sender refuse clearly, and carry on once there is room', async () => {
    await checkFullSender(await pairWithFallibleDisk())
  })

  it('makes a recipient acknowledge nothing that is not stored, and carry on once there is room', async () => {
    await checkFullRecipient(await pairWithFallibleDisk())
  })
})
