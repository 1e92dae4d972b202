// What the owner writes into the charter that goes with a commit.
import type { Agenda } from './agenda.js'
import { nextCharter, seatOf } from './charter.js'
import { unionOf, type Lineage } from './deeds.js'
import type { Group } from './group.js'
import type { Machinery } from './machinery.js'
import { MAX_DEEDS, type Charter, type Introduction, type Position } from './packets.js'
import { warranted } from './proposals.js'
import { openGivers } from './tenure.js'
import { warrantFor } from './warrant.js'

export interface HandOver {
  heir: string
  /** These are for an heir that has the group already, on another line, and may be no member of this one. */
  rival?: Lineage & { line: Position }
  introduction?: Introduction
}

export function charterOfCommit(
  group: Group,
  id: string,
  { entrants, removed, settled }: Agenda,
  handOver: HandOver | undefined,
  parts: Machinery,
): Charter {
  const { warrants, identity, runtime } = parts
  const { peerId: self } = identity
  const { charter } = group
  const { heir, rival } = handOver ?? {}
  const proposed = entrants.flatMap(({ peer, pending: { by, proposal } }) => {
    const add = by === self ? warranted(proposal, charter, identity) : proposal
    return add.action === 'add' ? { peer, voucher: add.voucher, warrant: add.warrant } : []
  })
  const added = heir === undefined || seatOf(charter, heir) ? proposed : [{ peer: heir }]
  // An earlier owner that has been put out, and has not just left, is heeded no more.
  const expelled = settled.flatMap(({ by, proposal }) =>
    proposal.action === 'remove' && proposal.peer !== by ? proposal.peer : [],
  )
  const open = openGivers(group, runtime.now()).filter((peerId) => !expelled.includes(peerId))
  const givers = handOver ? giversAfterHandOver(group, parts) : open.length > 0 ? open : undefined
  const members = charter.members.map((seat) => ({
    ...seat,
    warrant: seat.peer === self ? warrantFor(self, charter, identity) : warrants.bestFor(charter, seat),
  }))
  const deeds = rival ? unionOf(charter, rival) : charter.deeds
  return nextCharter({ ...charter, members, givers, deeds }, id, { added, removed, heir, after: rival?.line }, identity)
}

export function giversAfterHandOver(group: Group, { identity, runtime }: Machinery): string[] {
  return [...new Set([identity.peerId, ...openGivers(group, runtime.now())])].slice(0, MAX_DEEDS)
}
