import assert from 'node:assert/strict'
import { startDaemon } from '../../dist/daemon/daemon.js'
import { temporaryFolder } from '../support/cleanup.js'
import { deliver, LOOPBACK } from '../support/nodes.js'
import { hostDaemon } from '../support/sockets.js'
import { refusal } from '../support/waiting.js'

describe("the daemon's metrics", () => {
  it('are off until they are set, count traffic, name no peer, and end with the daemon', async () => {
    const [alice, bob] = await Promise.all([hostDaemon({ config: { metrics: '127.0.0.1:0' } }), hostDaemon()])
    assert.equal((await bob.node.status()).metrics, undefined)
    await bob.node.join((await alice.node.invite({ name: 'bob' })).token, { name: 'alice' })
    for (const body of [1, 2]) await deliver(alice.node, 'bob', body)
    await deliver(bob.node, 'alice', 3)

    const { metrics: url } = await alice.node.status()
    const text = await (await fetch(url)).text()
    for (const line of [
      'maepd_outbox_finished_total{kind="event",state="delivered"} 2',
      'maepd_inbox_received_total{via="libp2p",security="ratchet"} 1',
      'maepd_connected_peers{via="libp2p"} 1',
      'maepd_inbox_messages 1',
      'maepd_storage_writable 1',
    ])
      assert.ok(text.includes(`\n${line}\n`), line)
    assert.match(text, /^maepd_database_bytes [1-9]\d+$/m)
    assert.ok(!text.includes(bob.peerId) && !text.includes('bob'))
    assert.deepEqual(await (await fetch(new URL('/health', url))).json(), { status: 'ok' })

    await alice.stop()
    await assert.rejects(fetch(url))
  })

  it('stop a start on a port that is in use, and leave the home free', async () => {
    const running = await hostDaemon({ config: { metrics: '127.0.0.1:0' } })
    const metrics = new URL((await running.node.status()).metrics).host
    const home = temporaryFolder()
    await refusal(startDaemon({ home, listen: [LOOPBACK], config: { metrics } }), 'ERR_LISTEN', /port is in use/)
    assert.ok((await hostDaemon({ home })).peerId)
  })
})
