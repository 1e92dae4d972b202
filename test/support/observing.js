// What a user can see of a node.
import { inboxOf } from './nodes.js'
import { eventually } from './waiting.js'

export async function bodiesOf(node, count) {
  return (await inboxOf(node, count)).map(({ body }) => body)
}

export function contactOf(node, peer) {
  return node.request('contacts.show', { peer })
}

export async function auditOf(node, action) {
  return (await node.request('audit.list', { limit: 1000 })).entries.filter((entry) => entry.action === action)
}

/** An array that fills with the node's events until it is closed. */
export async function eventsOf(node) {
  const events = []
  const stream = await node.events()
  void (async () => {
    for await (const event of stream) events.push(event)
  })()
  return events
}

/** Waits until `holder` has the latest edition of the card of `owner`, whom it calls `name`. */
export async function holdsCurrentCard(holder, name, owner) {
  const { payload } = await owner.exportCard({ public: true })
  await eventually(async () => (await contactOf(holder, name)).card_issued_at === payload.issued_at, 'a key update')
}

export async function stateOf(node, { msg_id: msgId }) {
  return (await node.receipt(msgId)).state
}
