// What the layers below hello keep for a peer that has not said who it is.
import assert from 'node:assert/strict'
import { startRelay } from '../../support/relays.js'
import { eventually } from '../../support/waiting.js'
import { visit } from '../../relay/visitor.js'

const DATA_OF_4_GIB = Buffer.from('0000000000000063ffffffff', 'hex')
const PING = Buffer.from('000200010000000000000001', 'hex')

const ends = (connection) => eventually(() => connection.status !== 'open', 'the end of the connection')

describe('a connection', () => {
  it('is ended by a relay in the middle of a yamux frame that no window could take', async () => {
    const relay = await startRelay()
    const { connection } = await visit(relay)
    connection.muxer.send(Buffer.concat([DATA_OF_4_GIB, Buffer.alloc(1200 * 1024)]))
    await ends(connection)
    assert.deepEqual(await (await visit(relay)).register().then(({ access }) => access), 'open')
  })

  it('is ended when the peer goes on writing and reads no answers', async () => {
    const { connection } = await visit(await startRelay())
    const { muxer } = connection
    // As if the socket were full, and these pings had come from the relay.
    muxer.maConn.writableNeedsDrain = true
    muxer.onData(Buffer.concat(Array(100).fill(PING)))
    assert.equal(connection.status, 'open')
    for (let round = 0; round < 200 && muxer.status === 'open'; round++)
      muxer.maConn.onData(Buffer.concat(Array(100).fill(PING)))
    await ends(connection)
  })

  it('keeps a message that comes a byte at a time in few pieces, and whole', async () => {
    const { muxer } = (await visit(await startRelay())).connection
    const bytes = Buffer.from(Array.from({ length: 3000 }, (_, index) => index + 255))
    for (const { buffer } of [muxer.decoder, muxer.maConn.decoder]) {
      for (const byte of bytes) buffer.append(Buffer.of(byte))
      assert.ok([...buffer].length <= 1025)
      assert.deepEqual(Buffer.from(buffer.subarray()), bytes)
      buffer.consume(bytes.length)
    }
  })
})
