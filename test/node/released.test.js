// released-homes.json holds the files of two paired nodes as commit ef6b305 wrote them, and what one of them reported.
// Their keys were made for this test, and protect nothing.
import assert from 'node:assert/strict'
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { AdjustableClock } from '../support/adjustable-clock.js'
import { temporaryFolder } from '../support/cleanup.js'
import { exchangeCards, inboxOf, startNode } from '../support/nodes.js'

const released = JSON.parse(readFileSync(new URL('released-homes.json', import.meta.url), 'utf8'))

function open({ files }) {
  const home = temporaryFolder()
  mkdirSync(join(home, 'db'))
  for (const [path, content] of Object.entries(files)) writeFileSync(join(home, path), Buffer.from(content, 'base64'))
  return startNode({ home, clock: new AdjustableClock(Date.parse(released.made_at) + 60_000 - Date.now()) })
}

/** The fields that the release reported. Later ones may have been added. */
function assertKept(now, then) {
  const known = (item, index) => Object.fromEntries(Object.keys(then[index] ?? item).map((key) => [key, item[key]]))
  assert.deepEqual(now.map(known), then)
}

describe('a home of the first release', () => {
  it('opens whole, and its session delivers what was queued', async () => {
    const alice = await open(released.alice)
    assert.equal(alice.peerId, released.alice.peer_id)
    assertKept((await alice.request('contacts.list')).contacts, released.alice.contacts)
    assertKept(await inboxOf(alice), released.alice.inbox)
    assertKept((await alice.request('outbox.list')).messages, released.alice.outbox)
    assertKept((await alice.request('handler.list')).handlers, [{ method: 'sum', allow: ['bob'] }])
    const repeat = await alice.send('bob', { text: 'delivered' }, { idempotencyKey: 'first' })
    assert.equal(repeat.msg_id, released.alice.outbox.at(-1).msg_id)

    const bob = await open(released.bob)
    // Either may have found its old port taken.
    await exchangeCards(alice, bob)
    assert.deepEqual(
      (await inboxOf(bob, 2)).map(({ body }) => body.text),
      ['delivered', 'queued'],
    )
    const { session_id: session } = await alice.request('contacts.show', { peer: 'bob' })
    assert.equal(session, released.alice.contacts[0].session_id)
  })
})
