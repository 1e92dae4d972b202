// The figures behind `maepd status` and the metrics.
import { otherProtocolOf } from '../delivery/native-mail.js'
import { LANES, queueName } from '../delivery/outgoing.js'
import type { Core } from './core.js'

export interface PeerOverview {
  peer_id: string
  name: string
  via?: string
  queued: number
  problem?: string
}

export async function countOutbox({ outbox }: Core): Promise<number> {
  let count = 0
  for await (const queue of outbox.queues.nonEmpty())
    if (!queue.endsWith('/control')) count += outbox.queues.span(queue).count
  return count
}

/** Up to `limit` contacts: those for which something waits, then those that are connected, then the others. */
export async function notablePeers(core: Core, limit: number): Promise<PeerOverview[]> {
  const chosen = new Map<string, PeerOverview>()
  for await (const peerId of inOrderOfNote(core)) {
    const contact = core.contacts.any(peerId)
    if (contact && !chosen.has(peerId))
      chosen.set(peerId, { peer_id: peerId, name: contact.name, ...stateOf(core, peerId) })
    if (chosen.size === limit) break
  }
  return [...chosen.values()].sort((a, b) => b.queued - a.queued || (a.name < b.name ? -1 : 1))
}

async function* inOrderOfNote({ outbox, delivery, contacts }: Core): AsyncGenerator<string> {
  for await (const queue of outbox.queues.nonEmpty())
    if (!queue.endsWith('/control')) yield queue.slice(0, queue.indexOf('/'))
  yield* delivery.connectedPeers()
  for (const kind of [contacts.all(), contacts.natives()]) for await (const { peerId } of kind) yield peerId
}

function stateOf(
  { outbox, delivery, contacts }: Core,
  peerId: string,
): Pick<PeerOverview, 'via' | 'queued' | 'problem'> {
  const spans = LANES.filter((lane) => lane !== 'control').map((lane) => ({
    lane,
    ...outbox.queues.span(queueName(peerId, lane)),
  }))
  const waiting = spans.find(({ count }) => count > 0)
  const oldest = waiting && outbox.at(peerId, waiting.lane, waiting.head)?.entry
  const attempt = oldest && outbox.historyOf(oldest).at(-1)
  const contact = contacts.any(peerId)
  const trust = contact?.trust
  const protocol = contact && otherProtocolOf(contact)
  const setback = attempt && attempt.outcome !== 'sent' ? `${attempt.outcome} (${attempt.via})` : undefined
  return {
    via: delivery.channelTo(peerId)?.via ?? protocol,
    queued: spans.reduce((sum, { count }) => sum + count, 0),
    problem:
      trust === 'revoked' || trust === 'conflicted'
        ? trust
        : setback && (attempt?.details ? `${setback}: ${attempt.details}` : setback),
  }
}
