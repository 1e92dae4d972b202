import type { Random } from '../crypto/random.js'
import type { Draft } from './charter.js'
import type { Charter, Position, Proposal } from './packets.js'
import type { GroupState } from './parts.js'
import type { Tenure } from './tenure.js'

const GROUP_ID_BYTES = 16
const GROUP_ID = new RegExp(`^g_[0-9a-f]{${2 * GROUP_ID_BYTES}}$`)

/** A proposal that no commit has answered yet: this node's own, and at the owner everybody's. */
export interface Pending {
  readonly by: string
  readonly proposal: Proposal
  /** It asks for keys that may still come by a commit. */
  readonly forLackOfKeys?: true
  readonly sent?: { term: number; msgId?: string; at: number; tries: number }
}

export interface Group {
  readonly id: string
  readonly state: Exclude<GroupState, 'joining'>
  /** The latest that is known. */
  readonly charter: Charter
  /** The latest epoch of which this node has the keys. */
  readonly keys?: Position
  /** The id of the epoch that added this node, which tells one membership from the next. */
  readonly since: string
  /** The latest epoch in which this node has seen itself a member. A warrant from before then is spent. */
  readonly lastSeated?: number
  /** It has been told that it is out, though the charter that it holds has it in. */
  readonly isDismissed?: true
  readonly invitedBy?: string
  /** Set while this node owns a group that was handed to it. */
  readonly tenure?: Tenure
  /** A line of epochs that the last owner forgot before it handed over, and that this node has yet to take in. */
  readonly forgotten?: Draft
  readonly pending: readonly Pending[]
  /** When it is forgotten, unless its state is `member` by then. */
  readonly until?: number
}

export function newGroupId(random: Random): string {
  return `g_${random(GROUP_ID_BYTES).toString('hex')}`
}

/** An id goes before a name, so a group whose id was `team` would get what is meant for the one of that name. */
export function isGroupId(text: string): boolean {
  return GROUP_ID.test(text)
}

export function hasKeys({ keys, charter }: Group): boolean {
  return keys?.id === charter.id
}

export function hasEnded({ state }: Group): boolean {
  return state === 'left' || state === 'removed'
}

export function stateOf(group: Group): GroupState {
  return group.state === 'member' && !hasKeys(group) ? 'joining' : group.state
}
