// A hub with every transport on, the three servers, and one peer for each way to the hub. All are on loopback.
import { join } from 'node:path'
import { connect } from '../../dist/index.js'
import { startWorker } from '../bench/harness/worker.js'
import { AdjustableClock } from '../support/adjustable-clock.js'
import { defer, temporaryFolder } from '../support/cleanup.js'
import { LOOPBACK } from '../support/nodes.js'
import { startRelay } from '../support/relays.js'
import { startRelay as startCc4meRelay } from '../transports/cc4me/relays.js'
import { openCourier } from '../transports/courier/couriers.js'
import { V1Peer } from '../transports/maep-v1/v1-peer.js'
import { Peer } from './peer.js'

const INTERNAL = { cc4me_allow_internal: ['127.0.0.1'] }

export async function buildWorld() {
  const clock = new AdjustableClock()
  const [relay, courier, cc4me] = await Promise.all(
    [startRelay, openCourier, startCc4meRelay].map((start) => start({ clock })),
  )
  const home = temporaryFolder()
  const urls = (folder) => ({
    ueps: 'ueps://127.0.0.1:0',
    'vkrpc-tcp': 'vkrpc://127.0.0.1:0',
    'vkrpc-udp': 'vkrpc+udp://127.0.0.1:0',
    'vkrpc-unix': `vkrpc+unix://${join(folder, 'vkrpc.sock')}`,
  })
  const worker = startWorker('../soak/hub.js', ['--expose-gc'])
  await worker('start', {
    home,
    listen: [LOOPBACK, ...Object.values(urls(home)), courier.url],
    relays: [relay.address],
    config: { ...INTERNAL, metrics: '127.0.0.1:0' },
  })
  const hub = await connect({ home })
  defer(() => hub.close())
  await hub.handle('echo', ({ params }) => params, { allow: 'contacts' })

  const { addresses } = await hub.status()
  const carried = Object.entries(urls(temporaryFolder())).map(([name, url]) => {
    const routes = { hub: addresses.filter((address) => address.startsWith(url.slice(0, url.indexOf(':') + 1))) }
    return [name, { listen: [url], config: { prefer: [name.split('-')[0]], routes } }]
  })
  const peers = [
    ['direct', { listen: [LOOPBACK] }],
    ['relayed', { listen: [], relays: [relay.address], config: { prefer: ['relay'] } }],
    ['couriered', { listen: [courier.url] }],
    ['cc4me-carried', { listen: [], config: { ...INTERNAL, prefer: ['cc4me'] } }],
    ...carried,
  ].map(([name, options]) => new Peer(name, { clock, ...options }))
  for (const peer of peers) await peer.arrive()
  await joinCc4me(cc4me, hub, peers.find(({ name }) => name === 'cc4me-carried').node)
  for (const { name, node } of peers) {
    await hub.importCard(await node.exportCard(), { name })
    await node.importCard(await hub.exportCard(), { name: 'hub' })
  }

  const v1 = await new V1Peer(clock).start()
  await hub.importCard(v1.v1Card(), { name: 'v1' })
  await v1.importCardOf(hub)

  async function skip(durationMs) {
    const skipped = worker('skip', durationMs)
    clock.skip(durationMs)
    await skipped
  }
  return { home, hub, peers, v1, clock, skip, sample: () => worker('sample') }
}

async function joinCc4me(relay, hub, other) {
  for (const [username, node] of Object.entries({ centre: hub, agent: other })) {
    await node.request('cc4me.register', { username, relay: relay.url, email: `${username}@example.com` })
    await node.request('cc4me.confirm', { code: relay.mails.at(-1).code })
    await relay.operator.addAdmin(username, (await node.request('cc4me.admin.key')).public_key)
  }
  await hub.request('cc4me.request', { username: 'agent' })
  await other.request('cc4me.accept', { username: 'centre' })
  await hub.request('cc4me.contacts')
}
