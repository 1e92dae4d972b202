import type { CommitLog } from './commit-log.js'
import type { Mls } from './mls/mls.js'
import type { PacketOf } from './packets.js'
import type { GroupParts } from './parts.js'
import type { Post } from './post.js'
import type { Receipts } from './receipts.js'
import type { Register } from './register.js'
import type { Roster } from './roster.js'
import type { Tally } from './tally.js'
import type { Turns } from './turns.js'
import type { Warrants } from './warrants.js'

/** What the parts of the engine share. A group's record and its keys are changed only in that group's turn. */
export interface Machinery extends GroupParts {
  register: Register
  roster: Roster
  commits: CommitLog
  tally: Tally
  warrants: Warrants
  receipts: Receipts
  mls: Mls
  post: Post
  turns: Turns
  /** Has a group looked after, in a turn of its own. */
  wake: (group: string) => void
  /** Tells the operator of a packet that was refused, or of a proposal that was rejected. */
  alarm: (from: string, group: string, details: string, action?: 'group.rejected') => void
}

/** What became of a packet. */
export type Verdict = 'done' | 'hold'

/** Answers a packet by the way that it came: in an envelope, or on the porch. */
export type Reply = (packet: PacketOf<'charter' | 'dissent' | 'dismissal'>) => void
