import assert from 'node:assert/strict'
import { once } from 'node:events'
import { connect } from 'node:net'
import { defer } from '../support/cleanup.js'
import { LOOPBACK } from '../support/nodes.js'
import { relaysAre, startHiddenNode, startRelay } from '../support/relays.js'

const UPGRADE =
  'GET / HTTP/1.1\r\nHost: relay\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n' +
  'Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n'

async function socketTo(relay) {
  const socket = connect(Number(/tcp\/(\d+)/.exec(relay.address)[1]), '127.0.0.1').on('error', () => {})
  defer(() => socket.destroy())
  await once(socket, 'connect')
  return Object.assign(socket, { ended: new Promise((resolve) => socket.on('close', resolve)) })
}

describe('a WebSocket listener', () => {
  it('hangs up on a malformed or an oversized frame, and serves on', async () => {
    const relay = await startRelay({ listen: [`${LOOPBACK}/ws`] })
    // Reserved bits that are set, and a length of 16 MiB.
    for (const frame of ['ff8000000000', '82ff000000000100000000000000']) {
      const socket = await socketTo(relay)
      socket.write(UPGRADE)
      assert.match(String(await once(socket, 'data')), /^HTTP\/1.1 101/)
      socket.resume().write(Buffer.from(frame, 'hex'))
      await socket.ended
    }
    await startHiddenNode(relay)
  })

  it('stops while a client is silent, and its nodes notice', async () => {
    const relay = await startRelay({ listen: [`${LOOPBACK}/ws`] })
    const silent = await socketTo(relay)
    const node = await startHiddenNode(relay)
    await relay.stop()
    await silent.resume().ended
    await relaysAre(node, 'unreachable')
  })
})
