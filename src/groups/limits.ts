import { DAY, KIB, MIB, MINUTE, SECOND } from '../wire/limits.js'

/** A welcome holds the whole tree and the charter, and has to fit one envelope. */
export const MAX_MEMBERS = 256
/** Invitations and groups that have lately ended count too. */
export const MAX_GROUPS = 256
/** So that one contact cannot use up the room for groups. */
export const MAX_GROUPS_PER_INVITER = 64
export const MAX_NAME_CHARS = 64
/** Its ciphertext travels in base64url inside a pairwise plaintext. */
export const MAX_MESSAGE_BYTES = 128 * KIB

/** That are still let in to hear of it, in each group. */
export const MAX_FORMER_MEMBERS = MAX_MEMBERS
/** Of the messages that a member wrote before it went, the last so many are still accepted. It numbers them itself. */
export const MAX_PARTING_MESSAGES = 1024

/** Their key packages and introductions have to fit one envelope beside the welcome. */
export const MAX_ADDS_PER_COMMIT = 32
/** That wait for the owner, from each member. */
export const MAX_PROPOSALS = MAX_MEMBERS
/** From all of them. A member's own renewal or leave is taken beyond that. */
export const MAX_PROPOSALS_IN_ALL = 2 * MAX_MEMBERS
/** That only others have asked the owner for, in each group. Proposals that have to wait share the next. */
export const COMMITS_FOR_OTHERS = { burst: 16, refillMs: 5 * SECOND }
/** Ours have 365. The tree keeps most of each, and has to fit a welcome. */
export const MAX_KEY_PACKAGE_BYTES = 400

/** How far another line may be ahead in terms or epochs. A peer that could name any number could use them all up. */
export const MAX_LEAD = 2 ** 20

/** Before the current one. A message from further back is sent again by its sender. */
export const EARLIER_EPOCHS = 8
/** Kept for members that missed them. One that is further behind is admitted anew. */
export const COMMITS_KEPT = 16

/** Packets that wait for a commit or a welcome, in each group. */
export const HELD_PER_GROUP = { count: 1024, bytes: 16 * MIB }
export const HELD_PER_SENDER = { count: 256, bytes: 4 * MIB }
/** Packets that have been acknowledged and not looked at yet, from each peer. */
export const UNREAD_PER_SENDER = { count: 2048, bytes: 16 * MIB }
/** That wait to go to each peer, messages aside. One that finds no room is dropped, and the peer asks for it again. */
export const QUEUED_PER_PEER = { count: 1024, bytes: 16 * MIB }

/** How long commits and welcomes are tried, and so how long a former member or an earlier epoch is of any use. */
export const LINGER_MS = 7 * DAY

/** The wait after so many tries at something that depends on another node. */
export function patienceMs(tries: number): number {
  return Math.min(10 * MINUTE, SECOND * 2 ** tries)
}
