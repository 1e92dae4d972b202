// An owner that was restored can hand the group over a second time, and then one heir has to give way. One that wants
// the group back can do just the same, so an heir gives way only until its own hand-over is final.
import { HOUR } from '../wire/limits.js'
import type { Charter } from './packets.js'

/** Long enough for two heirs that are both up to hear of each other. */
export const PROVISIONAL_MS = HOUR

/** What an heir keeps of how it came to own the group. */
export interface Tenure {
  readonly since: number
  /** The members that have been seen to follow it. Absent once they are a majority. */
  readonly followers?: readonly string[]
}

export function hasMajority(tenure: Tenure | undefined): boolean {
  return tenure?.followers === undefined
}

/** The earlier owners whose second deed this owner would still heed. */
export function openGivers({ charter, tenure }: { charter: Charter; tenure?: Tenure }, now: number): string[] {
  const isFinal = !tenure || (hasMajority(tenure) && now - tenure.since >= PROVISIONAL_MS)
  return isFinal ? [] : (charter.givers ?? [])
}

/** The givers have no say, and nor have those that joined later, whom a giver could bring. */
export function counted(tenure: Tenure, charter: Charter, follower: string = charter.owner): Tenure {
  if (!tenure.followers) return tenure
  const handedOverIn = charter.deeds.at(-1)?.epoch ?? 0
  const voters = charter.members
    .filter(
      ({ peer, since }) => since.epoch <= handedOverIn && (peer === charter.owner || !charter.givers?.includes(peer)),
    )
    .map(({ peer }) => peer)
  const followers = voters.filter((peer) => peer === follower || tenure.followers?.includes(peer))
  if (2 * followers.length > voters.length) return { since: tenure.since }
  return String(followers) === String(tenure.followers) ? tenure : { ...tenure, followers }
}
