import type { Runtime } from '../../runtime/runtime.js'
import type { Table } from '../../store/table.js'
import { HOUR } from '../../wire/limits.js'

/** The Go agent stops answering a session after a few turns, for days, so one session for ever would silence it. */
const SILENCE_MS = HOUR

export interface Conversation {
  sessionId: string
  lastUsedAt: number
}

/** The `session_id` for a message that needs one and names none: that of the conversation which is going on. */
export class Conversations {
  constructor(
    private readonly latest: Table<Conversation>,
    private readonly runtime: Runtime,
  ) {}

  sessionWith(peerId: string): string {
    const latest = this.latest.get(peerId)
    return latest && this.runtime.now() - latest.lastUsedAt < SILENCE_MS ? latest.sessionId : this.runtime.newId()
  }

  /** A push in either direction had this id, or had none. */
  noteUse(peerId: string, sessionId: string | undefined): void {
    if (sessionId !== undefined) this.latest.put(peerId, { sessionId, lastUsedAt: this.runtime.now() })
  }
}
