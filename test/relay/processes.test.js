import assert from 'node:assert/strict'
import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { connect } from '../../dist/index.js'
import { defer, temporaryFolder } from '../support/cleanup.js'
import { exchangeCards, startNode } from '../support/nodes.js'
import { bodiesOf, stateOf } from '../support/observing.js'
import { maepd, startDaemon } from '../support/processes.js'
import { spawnRelay, startHiddenNode, startRelay } from '../support/relays.js'
import { eventually, refusal } from '../support/waiting.js'
import { visit } from './visitor.js'

/** Runs a daemon for as long as `work` takes. */
async function online(home, work) {
  const daemon = await startDaemon({ home })
  const node = await connect({ home })
  defer(() => node.close())
  const result = await work(node)
  await node.close()
  assert.equal((await daemon.stop()).code, 0)
  return result
}

async function storeMessage(node, to, body) {
  const sent = await node.send(to, body)
  await eventually(async () => (await stateOf(node, sent)) === 'stored')
  return sent
}

describe('maepd relay', () => {
  it('keeps to its flags, and shows its health, metrics and status', async () => {
    const probe = await startRelay()
    const [first, second] = await Promise.all([visit(probe), visit(probe)])
    const list = join(temporaryFolder(), 'allowed')
    writeFileSync(list, `# agents\nmaep:${first.peerId}\n`)
    const relay = await spawnRelay({ args: ['--http', '127.0.0.1:0', '--allow-file', list, '--mailbox-messages', '4'] })
    const [owner, sender] = await Promise.all([first, second].map(({ key }) => visit(relay, { key })))
    assert.equal((await sender.register()).refusal.message, 'ERR_UNAUTHORIZED')
    await owner.register(sender)
    await sender.deposit(
      owner,
      [1, 2, 3].map(() => sender.envelope(owner)),
    )

    assert.deepEqual(await (await fetch(`${relay.status.http}/health`)).json(), { status: 'ok' })
    assert.equal((await fetch(`${relay.status.http}/status`)).status, 404)
    const metrics = await (await fetch(`${relay.status.http}/metrics`)).text()
    for (const line of ['envelopes 2', 'refused_total 1', 'mailboxes 1'])
      assert.ok(metrics.includes(`\nmaepd_relay_${line}\n`), line)
    assert.ok(!metrics.includes(owner.peerId))
    const status = (...flags) => maepd(['--home', relay.home, 'relay', 'status', ...flags])
    const { access, counts } = JSON.parse((await status('--json')).stdout)
    assert.deepEqual([access, counts.envelopes, counts.owners_connected], ['allow-list', 2, 1])
    assert.ok((await status()).stdout.includes(relay.address))

    assert.equal((await relay.stop()).code, 0)
    assert.match((await status()).stderr, /No relay is running/)
  })

  it('lets two daemons that are never online together talk, across its SIGKILL', async () => {
    let relay = await spawnRelay()
    const crash = async () => {
      await relay.stop('SIGKILL')
      relay = await spawnRelay({ home: relay.home })
    }
    // Each has been to the relay once with the other as a contact, and remembers it. Then they exchange nothing but mail.
    const nodes = await Promise.all([startHiddenNode(relay), startHiddenNode(relay)])
    await exchangeCards(...nodes)
    await Promise.all(nodes.map((node) => node.close()))
    const [alice, bob] = nodes.map(({ home }) => home)

    const question = await online(alice, (node) => storeMessage(node, 'bob', 'Are you there?'))
    await crash()
    const reply = await online(bob, async (node) => {
      assert.deepEqual(await bodiesOf(node, 1), ['Are you there?'])
      return storeMessage(node, 'alice', 'I was.')
    })
    await crash()
    await online(alice, async (node) => {
      assert.deepEqual(await bodiesOf(node, 1), ['I was.'])
      assert.equal((await node.wait(question.msg_id)).state, 'delivered')
    })
    await online(bob, async (node) => {
      assert.equal((await node.wait(reply.msg_id)).state, 'delivered')
      assert.deepEqual(await bodiesOf(node), ['Are you there?'])
    })
  })
})

describe('maepd run', () => {
  it('loads relay code only with a relay, which it remembers until --no-relay', async () => {
    const relay = await startRelay()
    const home = temporaryFolder()
    const recorder = fileURLToPath(new URL('../cli/record-loaded.cjs', import.meta.url))
    const remembered = async () => {
      const node = await startNode({ home })
      const { relays } = await node.status()
      await node.close()
      return relays.length
    }
    const run = async (...args) => {
      const list = join(temporaryFolder(), 'loaded')
      const env = { LOADED_LIST: list, NODE_OPTIONS: `--require ${JSON.stringify(recorder)}` }
      const daemon = await startDaemon({ home, args, env })
      await daemon.stop()
      const pattern =
        /circuit-relay-v2|dcutr|kad-dht|libp2p\/(?:mdns|websockets)|hono|x402|viem|dist\/relay\/(?!paths)/g
      return [daemon.status.relays.length, [...new Set(readFileSync(list, 'utf8').match(pattern))].sort()]
    }
    assert.deepEqual(await run('--relay', relay.address), [1, ['circuit-relay-v2', 'dcutr']])
    assert.equal(await remembered(), 1)
    assert.deepEqual(await run('--no-relay'), [0, []])
    assert.equal(await remembered(), 0)
  })

  it('says what is wrong with an address that is not that of a relay', async () => {
    await refusal(startNode({ relays: ['/ip4/127.0.0.1/tcp/1'] }), 'ERR_CONFIG', /is not a relay's address/)
  })
})
