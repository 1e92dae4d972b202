// A node that is no member any more, and is not remembered as a former one, is shown no charter. It gets a bare word.
import { peersOf, seatOf } from './charter.js'
import { isHeirOf } from './deeds.js'
import type { Group } from './group.js'
import type { Machinery, Verdict } from './machinery.js'
import type { Charter, PacketOf } from './packets.js'

/** For a peer that holds an earlier charter than ours, if it has reason to believe this node. */
export function dismissalOf(
  peerId: string,
  theirs: Charter,
  ours: Charter,
  self: string,
): PacketOf<'dismissal'> | undefined {
  const { group, id, owner, term } = theirs
  if (owner === self) return { type: 'dismissal', group, of: id }
  const deed =
    owner === peerId
      ? ours.deeds.find((each) => each.from === owner && each.to !== owner && each.term > term)
      : undefined
  return deed && { type: 'dismissal', group, of: id, deed }
}

/**
 * It is taken from the owner. A restored owner takes it from a member that shows it the deed which it has forgotten.
 * If it was a lie, the next charter that has this node puts it right.
 */
export function onDismissal(
  group: Group,
  { of, deed }: PacketOf<'dismissal'>,
  from: string,
  parts: Machinery,
): Verdict {
  const { register, post, identity } = parts
  const { id, charter, state } = group
  const isOwner = charter.owner === identity.peerId
  const hasHandedOver = deed && deed.to !== charter.owner && isHeirOf(charter, deed.to, { group: id, deeds: [deed] })
  const isEntitled = isOwner ? hasHandedOver && seatOf(charter, from) : from === charter.owner
  if (group.isDismissed || of !== charter.id || !isEntitled) return 'done'
  register.save({ ...group, state: state === 'left' ? state : 'removed', isDismissed: true, pending: [] })
  if (isOwner) post.sendToAll(peersOf(charter), { type: 'dismissal', group: id, of })
  return 'done'
}
