import {
  MAX_SKIPPED_KEY_AGE_MS,
  NO_SKIPPED_KEYS,
  withoutAged,
  type SkippedKeys,
} from '../crypto/ratchet/skipped-keys.js'
import type { Plan, Schedule } from '../store/schedule.js'
import type { Store } from '../store/store.js'
import { Table } from '../store/table.js'
import type { Clock } from '../runtime/clock.js'
import { HOUR } from '../wire/limits.js'
import { sessionCodec, skippedKeysCodec, type Session } from './session.js'

/** Two from simultaneous first messages, and room for those that they replaced to receive their last. */
const MAX_SESSIONS_PER_PEER = 5

interface Roster {
  /** The session in which we write. */
  readonly active?: string
  /** Most recently active first. */
  readonly ids: readonly string[]
  /** Refused by the peer. They may still receive, and never write again. */
  readonly retired: readonly string[]
}

const EMPTY: Roster = { ids: [], retired: [] }

/** The stored sessions of each peer. As in Signal's Sesame, we write in the session that last received. */
export class SessionBook {
  private readonly rosters: Table<Roster>
  /** By session id, which follows from both identities and so is no other peer's. */
  private readonly sessions: Table<Session>
  private readonly skipped: Table<SkippedKeys>
  private readonly planAgeing: Plan

  constructor(
    store: Store,
    schedule: Schedule,
    private readonly clock: Pick<Clock, 'now'>,
  ) {
    this.rosters = new Table(store, 'session-roster', { cache: 1024 })
    this.sessions = new Table(store, 'session', { sealed: true, codec: sessionCodec, cache: 1024 })
    this.skipped = new Table(store, 'skipped-keys', { sealed: true, codec: skippedKeysCodec, cache: 256 })
    this.planAgeing = schedule.task('age skipped keys', (sessionId) => this.age(sessionId), HOUR)
  }

  roster(peerId: string): Roster {
    return this.rosters.get(peerId) ?? EMPTY
  }

  /** For writing, which needs no skipped keys. */
  active(peerId: string): Session | undefined {
    const { active } = this.roster(peerId)
    return active === undefined ? undefined : this.sessions.get(active)
  }

  /** For reading. */
  withSkippedKeys(peerId: string, sessionId: string): Session | undefined {
    if (!this.roster(peerId).ids.includes(sessionId)) return undefined
    const session = this.sessions.get(sessionId) as Session
    const skipped = this.skipped.get(sessionId) ?? NO_SKIPPED_KEYS
    return session.ratchet.skipped === skipped ? session : { ...session, ratchet: { ...session.ratchet, skipped } }
  }

  saveAfterWriting(peerId: string, session: Session): void {
    this.sessions.put(session.id, session)
    this.activate(peerId, session.id)
  }

  saveAfterReading(peerId: string, session: Session): void {
    const before = this.skipped.get(session.id) ?? NO_SKIPPED_KEYS
    const { skipped } = session.ratchet
    if (skipped !== before) this.saveSkipped(session.id, skipped, before.size === 0)
    const hasNone = skipped === NO_SKIPPED_KEYS
    this.saveAfterWriting(
      peerId,
      hasNone ? session : { ...session, ratchet: { ...session.ratchet, skipped: NO_SKIPPED_KEYS } },
    )
  }

  /** Never falls back to an older session: only a new one is sure to work. */
  retire(peerId: string, sessionId: string): void {
    const { active, ids, retired } = this.roster(peerId)
    this.rosters.put(peerId, {
      active: active === sessionId ? undefined : active,
      ids,
      retired: [...retired, sessionId],
    })
  }

  dropAll(peerId: string): void {
    for (const id of this.roster(peerId).ids) this.drop(id)
    this.rosters.delete(peerId)
  }

  async *peers(): AsyncGenerator<[peerId: string, roster: Roster]> {
    yield* this.rosters.entries()
  }

  private activate(peerId: string, sessionId: string): void {
    const roster = this.roster(peerId)
    if (roster.active === sessionId || roster.retired.includes(sessionId)) return
    const ids = [sessionId, ...roster.ids.filter((id) => id !== sessionId)]
    for (const id of ids.splice(MAX_SESSIONS_PER_PEER)) this.drop(id)
    this.rosters.put(peerId, { active: sessionId, ids, retired: roster.retired.filter((id) => ids.includes(id)) })
  }

  private drop(sessionId: string): void {
    this.sessions.delete(sessionId)
    this.skipped.delete(sessionId)
  }

  private saveSkipped(sessionId: string, skipped: SkippedKeys, needsPlan: boolean): void {
    const [oldest] = skipped.values()
    if (!oldest) return this.skipped.delete(sessionId)
    this.skipped.put(sessionId, skipped)
    if (needsPlan) this.planAgeing(sessionId, oldest.skippedAt + MAX_SKIPPED_KEY_AGE_MS)
  }

  private age(sessionId: string): void {
    const skipped = this.skipped.get(sessionId)
    if (skipped) this.saveSkipped(sessionId, withoutAged(skipped, this.clock.now()), true)
  }
}
