import assert from 'node:assert/strict'
import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import { MIB } from '../../dist/wire/limits.js'
import { defer } from '../support/cleanup.js'
import { hostPair, rawClient } from '../support/sockets.js'
import { eventually } from '../support/waiting.js'

const COUNT = 50
const TEXT = 'x'.repeat(200_000)

describe('a subscriber that stops reading', () => {
  it('has little buffered for it, holds up nobody, and misses nothing', async () => {
    const { alice, bob } = await hostPair()
    const accepted = []
    const onAccept = ({ socket }) => accepted.push(socket)
    subscribe('net.server.socket', onAccept)
    defer(() => unsubscribe('net.server.socket', onAccept))
    const stalled = await rawClient(bob.home)
    await stalled.result('inbox.subscribe')
    const daemonSide = accepted.find((socket) => socket.remoteAddress === undefined)
    stalled.socket.pause()

    const other = await rawClient(bob.home)
    await other.result('inbox.subscribe')
    const indexes = Array.from({ length: COUNT }, (_, index) => index)
    const indexesOf = ({ received }) => received.flatMap(({ params }) => params?.body.index ?? [])
    await Promise.all(indexes.map((index) => alice.node.send('bob', { index, text: TEXT })))
    await eventually(() => indexesOf(other).length === COUNT)
    assert.equal((await other.result('node.status')).inbox, COUNT)

    // Of the 10 MB that it has not read, the daemon holds one page.
    assert.ok(daemonSide.writableNeedDrain)
    assert.ok(daemonSide.writableLength < 4 * MIB, `${daemonSide.writableLength} bytes are buffered`)
    stalled.socket.resume()
    await eventually(() => indexesOf(stalled).length === COUNT)
    assert.deepEqual(indexesOf(stalled), indexes)
  })
})
