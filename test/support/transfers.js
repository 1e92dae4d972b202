// Bulk traffic between two nodes, checked message by message.
import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { inboxOf } from './nodes.js'

/** The longest text that fits the 256 KiB of a message. */
export const LARGEST_BODY = 256 * 1024 - JSON.stringify({ body: '' }).length

export function randomBodies(count, length) {
  return Array.from({ length: count }, () => randomBytes(length).toString('base64url').slice(0, length))
}

/** Asserts that the bodies, and nothing else, arrive by a circuit: once each and in order. Gives their receipts. */
export async function transferByRelay(sender, recipient, bodies) {
  const sent = await Promise.all(bodies.map((body) => sender.send(recipient.peerId, body)))
  const receipts = await Promise.all(sent.map(({ msg_id: id }) => sender.wait(id)))
  assert.deepEqual(new Set(receipts.map(({ state }) => state)), new Set(['delivered']))
  const inbox = await inboxOf(recipient, bodies.length)
  assert.equal(inbox.length, bodies.length)
  assert.equal(
    inbox.findIndex(({ body }, index) => body !== bodies[index]),
    -1,
    'the first message that differs',
  )
  assert.deepEqual(new Set(inbox.map(({ via }) => via)), new Set(['relay']))
  return receipts
}

/** How often messages were sent again because their link had ended. */
export function lostAttempts(receipts) {
  return receipts.flatMap(({ attempts }) => attempts).filter(({ outcome }) => outcome === 'link_lost').length
}
