import { digest } from '../../../crypto/digest.js'
import type { IdentityKey } from '../../../crypto/identity-key.js'
import { Recent } from '../../../runtime/recent.js'
import type { Runtime } from '../../../runtime/runtime.js'
import { readFragment, Reassembler, type Fragment } from '../../../wire/fragments.js'
import { DAY } from '../../../wire/limits.js'
import type { Datagram } from '../datagram.js'
import { decryptPayload } from '../encryption.js'
import { FRAGMENT_MARK } from './parcel.js'

/** The courier no longer has the parts that we hold, and the rest may wait there for as long as we are away. */
const UNFINISHED_MS = 30 * DAY

export interface Message {
  from: Buffer
  body: Buffer
  /** The same if the courier delivers it again, as it does when a client stops before its 302. */
  id: string
}

/** It is acknowledged when this returns or resolves. If this throws, the courier brings it again later. */
export type MessageHandler = (message: Message) => void | Promise<void>

export interface Part {
  /** The sender's key in hex. */
  sender: string
  packet: Buffer
  at: number
}

/** Where the fragments of unfinished messages outlive the process. */
export interface PartStore {
  load(): Promise<Part[]>
  /** Resolves once the part is on disk. */
  keep(name: string, part: Part): Promise<void>
  drop(names: string[]): void
}

/** Decrypts mail, and puts long messages together. */
export class Unpacker {
  private readonly reassembler = new Reassembler({ maxAgeMs: UNFINISHED_MS }, (sender, id) => this.forget(sender, id))
  /** The parts that the reassembler holds, by `sender/id`. */
  private readonly unfinished = new Map<string, { count: number; indexes: Set<number> }>()
  /** Messages that their handler has turned down, by the signature of the last fragment, which will come again. */
  private readonly finished = new Recent<Buffer | null>(8)
  private loading?: Promise<void>

  constructor(
    private readonly key: IdentityKey,
    private readonly runtime: Runtime,
    private readonly onMessage: MessageHandler,
    private readonly store?: PartStore,
  ) {}

  /** Resolves once the courier may forget the datagram. What cannot be read is passed over. */
  async take({ payload, sender: from, signature }: Datagram): Promise<void> {
    const plaintext = decryptPayload(payload, from, this.key)
    if (!plaintext) return
    const datagramId = signature.toString('base64url')
    if (plaintext[0] !== FRAGMENT_MARK) return this.onMessage({ from, body: plaintext, id: datagramId })

    await (this.loading ??= this.load())
    const part = { sender: from.toString('hex'), packet: plaintext.subarray(1), at: this.runtime.now() }
    const fragment = readFragment(part.packet)
    if (!fragment) return
    const name = `${part.sender}/${fragment.id}`
    const body = this.finished.get(datagramId) ?? this.add(part, fragment)
    if (!body) {
      if (this.unfinished.get(name)?.count === fragment.count) await this.store?.keep(`${name}/${fragment.index}`, part)
      return
    }
    this.finished.set(datagramId, body)
    await this.onMessage({ from, body, id: digest(name, body).toString('base64url') })
    this.finished.set(datagramId, null)
    this.forget(part.sender, fragment.id)
  }

  private add({ sender, packet, at }: Part, { id, index, count }: Fragment): Buffer | undefined {
    this.reassembler.expire(at)
    const parts = this.unfinished.get(`${sender}/${id}`) ?? { count, indexes: new Set<number>() }
    if (parts.count !== count) return undefined
    this.unfinished.set(`${sender}/${id}`, parts)
    parts.indexes.add(index)
    return this.reassembler.add(sender, packet, at)
  }

  private forget(sender: string, id: number): void {
    const indexes = this.unfinished.get(`${sender}/${id}`)?.indexes ?? []
    this.unfinished.delete(`${sender}/${id}`)
    this.runtime.run(() => this.store?.drop([...indexes].map((index) => `${sender}/${id}/${index}`)))
  }

  private async load(): Promise<void> {
    try {
      const parts = (await this.store?.load()) ?? []
      for (const part of parts.sort((first, second) => first.at - second.at)) {
        this.add(part, readFragment(part.packet) as Fragment)
      }
    } catch (error) {
      this.loading = undefined
      throw error
    }
  }
}
