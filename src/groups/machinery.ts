import type { Mls } from './mls/mls.js'
import type { GroupParts } from './parts.js'
import type { Post } from './post.js'
import type { Receipts } from './receipts.js'
import type { Register } from './register.js'
import type { Turns } from './turns.js'

/** What the parts of the engine share. A group's record and its keys are changed only in that group's turn. */
export interface Machinery extends GroupParts {
  register: Register
  receipts: Receipts
  mls: Mls
  post: Post
  turns: Turns
  /** Has a group looked after, in a turn of its own. */
  wake(group: string): void
  /** Tells the operator of a packet that was refused. */
  alarm(from: string, group: string, details: string): void
}

/** What became of a packet. */
export type Verdict = 'done' | 'hold'
