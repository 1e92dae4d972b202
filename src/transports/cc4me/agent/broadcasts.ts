// B-01 and B-02. An admin key signs the payload's text alone, so we put the type and the time inside ours.
import { z } from 'zod'
import { Recent } from '../../../runtime/recent.js'
import { isRecord } from '../../../wire/errors.js'
import type { PrivateKey } from '../protocol/keys.js'
import { isPeerName } from '../protocol/names.js'
import type { BroadcastType, SignedBroadcast } from '../protocol/routes.js'
import { isoTime } from '../protocol/time.js'
import type { Basics } from './basics.js'
import { decodePayload, encodePayload } from './payloads.js'
import type { Pins } from './pins.js'
import { zoned } from './relay-client.js'
import { adminKey, agentName, storedBroadcast } from './relay-shapes.js'
import { Saved } from './shelf.js'
import type { Broadcast, Payload } from './types.js'

const STAMP = '$broadcast'
/** Ids and signatures, two for a broadcast. A relay lists its newest 50. */
const MAX_MARKS = 2048
/** Of a longer list only the newest are read, since each costs a signature check. */
const MAX_LISTED = 200
/** Each new one is a warning to the host. */
const MAX_ADMINS = 64
/** Revocations that one poll confirms. The rest get their turn at the next. */
const MAX_CONFIRMATIONS = 5

const stateShape = z.object({ admins: z.array(agentName), marks: z.array(z.string()), hints: z.array(z.string()) })
type Stored = z.output<typeof storedBroadcast>

export function signBroadcast(key: PrivateKey, type: BroadcastType, payload: Payload, now: number): SignedBroadcast {
  encodePayload(payload)
  const text = encodePayload({ ...payload, [STAMP]: { type, issuedAt: isoTime(now) } })
  return { type, payload: text, signature: key.sign(text) }
}

/** Fetches broadcasts, and hands over each once if a pinned admin key has signed it. */
export class Broadcasts {
  private admins: string[] = []
  /** What has been announced, oldest first. Only what an admin has signed gets in, so a relay cannot flush it. */
  private marks = new Set<string>()
  /** The ids of the revocations that have been looked into. */
  private hints = new Set<string>()
  private readonly warned = new Recent<true>(MAX_LISTED)
  private readonly saved: Saved<z.output<typeof stateShape>>

  constructor(
    private readonly basics: Basics & { ownAdminKeys: ReadonlySet<string> },
    private readonly pins: Pins,
  ) {
    const current = (): z.output<typeof stateShape> => ({
      admins: this.admins,
      marks: [...this.marks],
      hints: [...this.hints],
    })
    this.saved = new Saved(basics, 'broadcasts', stateShape, current)
  }

  get untrustedAdmins(): string[] {
    return this.admins.filter((name) => !this.pins.keyOf(name))
  }

  async load(): Promise<void> {
    const state = await this.saved.load()
    this.admins = state?.admins ?? []
    this.marks = new Set(state?.marks)
    this.hints = new Set(state?.hints)
  }

  async save(): Promise<void> {
    await Promise.all([this.pins.save(), this.saved.save()])
  }

  /** Only the first admins are believed on the relay's word, or it could name itself one and sign anything. */
  async refreshKeys(): Promise<void> {
    const { pins, basics } = this
    const listed = (await basics.relay.list('/admin/keys', adminKey)).slice(0, MAX_ADMINS)
    const areFirst = pins.isEmpty
    this.admins = []
    for (const { agent, adminPublicKey: key } of listed) {
      const isOwn = agent === basics.settings.username && basics.ownAdminKeys.has(key)
      if (pins.offer(agent, key, { believesNew: areFirst || isOwn })) this.admins.push(agent)
      if (isOwn) pins.trust(agent, key)
    }
    await this.save()
  }

  /** The relay's recent broadcasts that verify, oldest first. */
  async list(): Promise<Broadcast[]> {
    const stored = await this.fetch()
    await this.refreshKeys()
    return stored.flatMap((each) => this.verify(each) ?? [])
  }

  /** Announces those that are new, and gives them. */
  async check(): Promise<Broadcast[]> {
    return this.announce(await this.fetch())
  }

  /** Until somebody listens, broadcasts stay unannounced. */
  async poll(): Promise<void> {
    const { events } = this.basics
    if (!events.isHeard('broadcast') && !events.isHeard('revoked')) return
    const stored = await this.fetch()
    if (events.isHeard('broadcast')) await this.announce(stored)
    if (events.isHeard('revoked')) await this.confirmRevocations(stored)
  }

  private async fetch(): Promise<Stored[]> {
    const stored = (await this.basics.relay.list('/admin/broadcasts', storedBroadcast)).slice(0, MAX_LISTED).reverse()
    // The same text under a new id is a replay.
    const signatures = new Set<string>()
    return stored.filter(({ signature }) => signature === '' || signatures.size < signatures.add(signature).size)
  }

  private async announce(stored: Stored[]): Promise<Broadcast[]> {
    const isNew = ({ id, signature }: Stored): boolean =>
      signature !== '' && !this.marks.has(id) && !this.marks.has(signature)
    if (stored.some(isNew)) await this.refreshKeys()
    const announced = []
    for (const each of stored.filter(isNew)) {
      const broadcast = this.verify(each)
      if (!broadcast) {
        if (!this.warned.get(each.id))
          this.basics.log.warn({ id: each.id }, 'a CC4Me broadcast is not signed by a pinned admin key')
        this.warned.set(each.id, true)
        continue
      }
      mark(this.marks, each.id)
      mark(this.marks, each.signature)
      this.basics.events.emit('broadcast', broadcast)
      announced.push(broadcast)
    }
    await this.save()
    return announced
  }

  /** The original relay signs none, so a revocation is only a hint to ask the registry. */
  private async confirmRevocations(stored: Stored[]): Promise<void> {
    const hints = stored.filter(({ type, id }) => type === 'revocation' && !this.hints.has(id))
    for (const { id, payload } of hints.slice(0, MAX_CONFIRMATIONS)) {
      const username = decodePayload(payload)?.revokedAgent
      const isRevoked = isPeerName(username) && (await this.basics.relay.lookUp(username))?.status === 'revoked'
      if (mark(this.hints, id) && isRevoked) this.basics.events.emit('revoked', { username })
    }
    await this.save()
  }

  private verify({ id, type, payload: text, sender, signature, createdAt }: Stored): Broadcast | undefined {
    if (!this.admins.includes(sender) || !this.pins.keyOf(sender)?.verifies(text, signature)) return undefined
    const { [STAMP]: stamp, ...payload } = decodePayload(text) ?? { text }
    if (isRecord(stamp) && stamp.type !== type) return undefined
    const issuedAt = isRecord(stamp) && typeof stamp.issuedAt === 'string' ? stamp.issuedAt : createdAt
    return { id, type, payload, sender, createdAt: zoned(issuedAt), verified: true }
  }
}

/** Gives whether the mark is new. */
function mark(marks: Set<string>, text: string): boolean {
  if (marks.has(text)) return false
  if (marks.add(text).size > MAX_MARKS) marks.delete(marks.values().next().value as string)
  return true
}
