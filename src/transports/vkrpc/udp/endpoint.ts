import type { Clock } from '../../../runtime/clock.js'
import { RateLimit } from '../../../runtime/rate-limit.js'
import type { SharedKey } from '../key.js'
import { readControl, writeControl, type Control } from './control.js'
import { isAuthentic, openDatagram, readDatagram, type SealedDatagram } from './datagram.js'
import { BadDatagram, type UdpCounters } from './drops.js'
import { addressOf, deriveKey, isPartial, NO_PID, udpKeyId, type Pids } from './identity.js'
import { IgeDecryptor } from './ige.js'
import type { Packet } from './packet.js'
import { Session } from './session.js'

/** Datagrams that are decrypted together. Node reads at most 32 from a socket in one turn of its loop. */
const MAX_BATCH = 64
/** Keys may share their 12-bit id. This many are tried, which bounds what a stranger's datagram costs. */
const MAX_KEYS_TRIED = 16
/** An unknown hash proves nothing about its source, and its answer is up to twice as long. */
const NOTICES_TO_ONE = { burst: 4, refillMs: 100 }
const NOTICES_TO_ALL = { burst: 1000, refillMs: 1 }

/** A socket, as far as the protocol cares. An address is the first six bytes of a pid, as a number. */
export interface Port {
  readonly pid: Buffer
  readonly counters: UdpCounters
  send(datagram: Buffer, to: number): void
}

/** A datagram that has proved its key. */
export interface Opened {
  readonly from: number
  readonly key: SharedKey
  readonly packet: Packet
  readonly control?: Control
}

interface Arrival {
  readonly from: number
  readonly sealed: SealedDatagram
  session?: Session
  plaintext?: Buffer
}

export const isNotice = (control?: Control): boolean => control?.kind.startsWith('obsolete') ?? false

/** What clients and servers have in common: it opens datagrams, and answers those that are meant for another life. */
export abstract class Endpoint {
  private arrivals: Arrival[] = []
  private readonly noticesToOne: RateLimit
  private readonly noticesToAll: RateLimit

  constructor(
    protected readonly port: Port,
    private readonly clock: Clock,
  ) {
    this.noticesToOne = new RateLimit(clock, NOTICES_TO_ONE)
    this.noticesToAll = new RateLimit(clock, NOTICES_TO_ALL)
  }

  /** Takes any bytes from anyone. */
  receive(datagram: Buffer, from: number): void {
    this.port.counters.datagramsReceived++
    try {
      const waiting = this.arrivals.push({ from, sealed: readDatagram(datagram) })
      if (waiting === 1) this.clock.soon(() => this.drain())
      else if (waiting === MAX_BATCH) this.drain()
    } catch (error) {
      this.count(error)
    }
  }

  /** Handles what has been received, now. */
  drain(): void {
    const { arrivals } = this
    this.arrivals = []
    this.decryptTogether(arrivals)
    for (const arrival of arrivals) {
      try {
        if (arrival.sealed.pids) this.handleByPids(arrival, arrival.sealed.pids)
        else this.handleByHash(arrival, arrival.sealed.hash!)
      } catch (error) {
        this.count(error)
      }
    }
  }

  protected abstract keys(): readonly SharedKey[]
  protected abstract sessionAt(address: number): Session | undefined
  /** These three are given only what has proved its key, and may throw `BadDatagram`. */
  protected abstract takeByHash(opened: Opened): void
  protected abstract takeByPids(opened: Opened, pids: Pids): void
  /** The peer has said that it does not know the session at its address. */
  protected abstract forgottenBy(address: number): void

  protected answerUnknownHash(from: number, hash: Buffer, keyId?: number): void {
    const { pid } = this.port
    for (const key of this.keysWith(keyId)) {
      const session = new Session(key, { sender: pid, receiver: NO_PID, generation: 0 })
      if (!this.notify(session, from, { kind: 'obsoleteHash', hash, pid })) return
    }
  }

  /** For a datagram whose key is not here, or differs after its id. */
  protected turnedAway?(from: number, reason: 'unknown-key' | 'undecryptable'): void

  protected transmit(session: Session, to: number, packet: Packet): void {
    this.port.counters.datagramsSent++
    this.port.send(session.seal(packet), to)
  }

  /** Sends a notice that a peer has drawn, and gives false if there have been too many. */
  protected notify(session: Session, to: number, control: Control): boolean {
    const allowed = this.noticesToOne.take(`${to}`) && this.noticesToAll.take('')
    if (allowed) this.transmit(session, to, { unreliable: writeControl(control) })
    return allowed
  }

  private decryptTogether(arrivals: readonly Arrival[]): void {
    const groups = new Map<Session, Arrival[]>()
    for (const arrival of arrivals) {
      const session = this.sessionAt(arrival.from)
      if (!session || !arrival.sealed.hash?.equals(session.hash)) continue
      arrival.session = session
      if (!groups.get(session)?.push(arrival)) groups.set(session, [arrival])
    }
    for (const [session, group] of groups) {
      const plaintexts = session.decryptor.decrypt(group.map(({ sealed }) => sealed))
      group.forEach((arrival, index) => (arrival.plaintext = plaintexts[index]))
    }
  }

  private handleByHash({ from, sealed, session: earlier, plaintext }: Arrival, hash: Buffer): void {
    // A datagram earlier in the batch may have changed the session.
    const session = this.sessionAt(from)
    if (!session || (session !== earlier && !hash.equals(session.hash))) {
      this.answerUnknownHash(from, hash, sealed.keyId)
      throw new BadDatagram('unknown-hash')
    }
    const text = session === earlier ? plaintext! : session.decryptor.decrypt([sealed])[0]!
    this.takeByHash(opened(from, session.key, openDatagram(sealed, text)))
  }

  private handleByPids({ from, sealed }: Arrival, pids: Pids): void {
    const { pid } = this.port
    const { sender, receiver } = pids
    const isToAnyone = receiver.equals(NO_PID)
    // Both addresses are in the key, so these checks stop a recording from being played from or to another place.
    if (addressOf(sender) !== from || (!isToAnyone && addressOf(receiver) !== addressOf(pid))) {
      throw new BadDatagram('wrong-address')
    }
    if (isPartial(sender)) throw new BadDatagram('header')
    const datagram = this.openByPids(from, sealed, pids)
    const { key, control } = datagram
    if (isToAnyone) {
      if (control?.kind !== 'obsoleteHash') throw new BadDatagram('wrong-address')
      const session = this.sessionAt(from)
      if (session?.hash.equals(control.hash) && session.key.equals(key)) this.forgottenBy(from)
    } else if (isPartial(receiver) || receiver.equals(pid)) {
      this.takeByPids(datagram, { ...pids, sender: Buffer.from(sender) })
    } else {
      // A notice never draws another, or two ends could keep each other talking.
      const session = new Session(key, { sender: pid, receiver: sender, generation: 0 })
      if (!isNotice(control))
        this.notify(session, from, { kind: 'obsoletePid', obsolete: receiver, pid, generation: 0 })
      throw new BadDatagram('old-pid')
    }
  }

  private openByPids(from: number, sealed: SealedDatagram, pids: Pids): Opened {
    const keys = this.keysWith(sealed.keyId)
    for (const key of keys) {
      const plaintext = new IgeDecryptor(deriveKey(key.reveal(), pids)).decrypt([sealed])[0]!
      if (isAuthentic(sealed, plaintext)) return opened(from, key, openDatagram(sealed, plaintext))
    }
    const reason = keys.length === 0 ? 'unknown-key' : 'undecryptable'
    this.turnedAway?.(from, reason)
    throw new BadDatagram(reason)
  }

  private keysWith(id?: number): SharedKey[] {
    const keys = this.keys().filter((key) => id === undefined || udpKeyId(key.reveal()) === id)
    return keys.slice(0, MAX_KEYS_TRIED)
  }

  private count(error: unknown): void {
    if (!(error instanceof BadDatagram)) throw error
    this.port.counters.drop(error.reason)
  }
}

function opened(from: number, key: SharedKey, packet: Packet): Opened {
  return { from, key, packet, control: packet.unreliable && readControl(packet.unreliable) }
}
