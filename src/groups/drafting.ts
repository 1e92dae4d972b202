// What the owner writes into the charter that goes with a commit.
import type { Agenda } from './agenda.js'
import { nextCharter, seatOf } from './charter.js'
import { unionOf, type Lineage } from './deeds.js'
import type { Group } from './group.js'
import type { Machinery } from './machinery.js'
import type { Charter, Introduction, Position, Warrant } from './packets.js'
import { warranted } from './proposals.js'
import { giversIn, openSince } from './tenure.js'
import { warrantFor } from './warrant.js'

export interface HandOver {
  heir: string
  /** These are for an heir that has the group already, on another line, and may be no member of this one. */
  rival?: Lineage & { line: Position }
  introduction?: Introduction
  warrant?: Warrant
}

export function charterOfCommit(
  group: Group,
  id: string,
  { entrants, removed, settled }: Agenda,
  handOver: HandOver | undefined,
  { warrants, identity, runtime }: Machinery,
): Charter {
  const { peerId: self } = identity
  const { charter } = group
  const { heir, rival } = handOver ?? {}
  const proposed = entrants.flatMap(({ peer, pending: { by, proposal } }) => {
    const add = by === self ? warranted(proposal, charter, identity) : proposal
    return add.action === 'add' ? { peer, warrant: add.warrant } : []
  })
  const added = heir === undefined || seatOf(charter, heir) ? proposed : [{ peer: heir, warrant: handOver?.warrant }]
  // To put out an earlier owner, as against letting it leave, makes the hand-over final.
  const isExpulsion = settled.some(
    ({ by, proposal }) =>
      proposal.action === 'remove' && proposal.peer !== by && giversIn(charter).includes(proposal.peer),
  )
  const open = isExpulsion ? undefined : openSince(group, runtime.now())
  const provisional = handOver ? (open ?? charter.term + 1) : open
  const members = charter.members.map((seat) => ({
    ...seat,
    warrant: seat.peer === self ? warrantFor(self, charter, identity) : warrants.bestFor(charter, seat),
  }))
  const deeds = rival ? unionOf(charter, rival) : charter.deeds
  return nextCharter(
    { ...charter, members, provisional, deeds },
    id,
    { added, removed, heir, after: rival?.line },
    identity,
  )
}
