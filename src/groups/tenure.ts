// An owner that was restored can hand the group over a second time, and then one heir has to give way. One that wants
// the group back can do just the same, so an heir gives way only until its own hand-over is final.
import { HOUR } from '../wire/limits.js'
import type { Charter } from './packets.js'

/** Long enough for two heirs that are both up to hear of each other. */
export const PROVISIONAL_MS = HOUR

/** What an heir keeps while its hand-over is provisional. */
export interface Tenure {
  readonly since: number
  /** In which it was handed the group. */
  readonly epoch: number
  /** The members that have been seen to follow it. Absent once they are a majority. */
  readonly followers?: readonly string[]
}

export function hasMajority(tenure: Tenure | undefined): boolean {
  return tenure?.followers === undefined
}

/** When the hand-over becomes final, as far as that is known. */
export function finalAt(tenure: Tenure | undefined): number {
  if (!tenure) return -Infinity
  return hasMajority(tenure) ? tenure.since + PROVISIONAL_MS : Infinity
}

/** The earlier owners whose hand-overs the charter has as provisional. */
export function giversIn({ deeds, provisional = Infinity }: Charter): string[] {
  return deeds.filter(({ term }) => term >= provisional).map(({ from }) => from)
}

/** The first term whose hand-over this owner would still give up for a rival's. */
export function openSince({ charter, tenure }: { charter: Charter; tenure?: Tenure }, now: number): number | undefined {
  return now < finalAt(tenure) ? charter.provisional : undefined
}

/** The givers have no say, and nor have those that joined later, whom a giver could bring. */
export function counted(tenure: Tenure, charter: Charter, follower: string = charter.owner): Tenure {
  const { since, epoch, followers: before } = tenure
  if (!before) return tenure
  const givers = giversIn(charter)
  const voters = charter.members
    .filter((seat) => seat.peer === charter.owner || (seat.since.epoch <= epoch && !givers.includes(seat.peer)))
    .map(({ peer }) => peer)
  const followers = voters.filter((peer) => peer === follower || before.includes(peer))
  if (2 * followers.length > voters.length) return { since, epoch }
  return String(followers) === String(before) ? tenure : { ...tenure, followers }
}
