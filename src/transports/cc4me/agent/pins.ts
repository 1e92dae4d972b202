import { z } from 'zod'
import { MaepError } from '../../../wire/errors.js'
import { PublicKey } from '../protocol/keys.js'
import type { Basics } from './basics.js'
import { agentName } from './relay-shapes.js'
import { Saved } from './shelf.js'
import type { KeyChange } from './types.js'

/** Beyond this no new name is taken. Forgetting an old one would let a relay flush a pin and then change its key. */
const MAX_PINS = 20_000

/** With no `key`, the name has been offered and never believed. */
const pinShape = z.object({
  name: agentName,
  key: z.string().refine(isKey).optional(),
  offered: z.string().optional(),
  /** It has been a contact with an endpoint, so it is never written to by v1 again. */
  speaksV2: z.boolean().optional(),
})
type Pin = z.output<typeof pinShape>

/** The first key that the relay named for each agent, or each admin. Another is believed only on the operator's word. */
export class Pins {
  private pins = new Map<string, Pin>()
  private readonly parsed = new WeakMap<Pin, PublicKey>()
  private readonly saved: Saved<Pin[]>

  constructor(
    private readonly basics: Basics,
    private readonly role: KeyChange['role'],
  ) {
    this.saved = new Saved(basics, `${role}-keys`, z.array(pinShape), () => [...this.pins.values()])
  }

  get isEmpty(): boolean {
    return this.pins.size === 0
  }

  get wereLost(): boolean {
    return this.saved.wasDamaged
  }

  async load(): Promise<void> {
    this.pins = new Map((await this.saved.load())?.map((pin) => [pin.name, pin]))
  }

  save(): Promise<void> {
    return this.saved.save()
  }

  get(name: string): Readonly<Pin> | undefined {
    return this.pins.get(name)
  }

  /** The pinned key, unless the relay now names another: the old one may have been replaced because it was stolen. */
  keyOf(name: string): PublicKey | undefined {
    const pin = this.pins.get(name)
    if (!pin?.key || pin.offered !== undefined) return undefined
    if (!this.parsed.has(pin)) this.parsed.set(pin, PublicKey.trusted(pin.key))
    return this.parsed.get(pin)
  }

  /** Notes what the relay says. Gives false if the name has no pin, because the key is not usable. */
  offer(name: string, key: string, { believesNew = true } = {}): boolean {
    const { role, basics } = this
    let pin = this.pins.get(name)
    if (!pin) {
      if (this.pins.size >= MAX_PINS || !isSound(key)) return false
      this.pins.set(name, (pin = believesNew ? { name, key } : { name }))
    }
    if (key === pin.key) pin.offered = undefined
    else if (key !== pin.offered) {
      pin.offered = key
      basics.log.warn({ username: name, role }, 'the CC4Me relay names a key that is not pinned')
      basics.events.emit('key-changed', { username: name, role, pinnedKey: pin.key, offeredKey: key })
    }
    return true
  }

  /** `key` comes from its owner by some other way, and must be what the relay offers. Gives whether it is. */
  trust(name: string, key: string): boolean {
    const pin = this.pins.get(name)
    if (!pin || key !== (pin.offered ?? pin.key)) return false
    if (!isSound(key)) throw new MaepError('ERR_INVALID_PARAMS', 'That is not a usable Ed25519 key.')
    this.pins.set(name, { name, key, speaksV2: pin.speaksV2 })
    return true
  }

  noteSpeaksV2(name: string): void {
    const pin = this.pins.get(name)
    if (pin) pin.speaksV2 = true
  }

  forget(name: string): void {
    this.pins.delete(name)
  }
}

function isKey(text: string): boolean {
  return succeeds(() => PublicKey.trusted(text))
}

function isSound(text: string): boolean {
  return succeeds(() => PublicKey.parse(text))
}

function succeeds(step: () => unknown): boolean {
  try {
    step()
    return true
  } catch {
    return false
  }
}
