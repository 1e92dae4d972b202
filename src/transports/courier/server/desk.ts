import { SIGNATURE_BYTES } from '../../../crypto/sizes.js'
import type { Runtime } from '../../../runtime/runtime.js'
import { sortable } from '../../../store/codecs.js'
import type { Plan, Schedule } from '../../../store/schedule.js'
import type { Store } from '../../../store/store.js'
import { Table } from '../../../store/table.js'
import { DAY, MINUTE } from '../../../wire/limits.js'
import {
  Command,
  encodeDatagram,
  HEADER_BYTES,
  keysIn,
  MIN_APPLICATION_BYTES,
  readDatagram,
  TIME_WINDOW_MS,
  type Datagram,
  type Signer,
} from '../datagram.js'
import { isProofOf, readProof, zeroBits } from '../proof.js'
import type { Challenges } from './challenges.js'
import type { Forwarder } from './forwarder.js'
import type { CourierLimits } from './limits.js'
import type { Members } from './members.js'
import { sourceOf, type Endpoint, type Outlet } from './outlet.js'

/** How long the R of an accepted proof stays refused. */
const SPENT_PROOF_MS = 365 * DAY
const R_BYTES = SIGNATURE_BYTES / 2

const DROPS = [
  'short',
  'long',
  'stale',
  'forged',
  'malformed',
  'misaddressed',
  'not_member',
  'replayed',
  'weak_proof',
  'bad_proof',
  'reused_proof',
  'no_challenge',
  'full',
  'storage',
] as const

/** Why a datagram got no answer. */
export type Drop = (typeof DROPS)[number]

export interface DeskParts {
  key: Signer
  difficulty: number
  limits: CourierLimits
  store: Store
  schedule: Schedule
  runtime: Runtime
  members: Members
  challenges: Challenges
  forwarder: Forwarder
  outlet: Outlet
}

interface Request {
  datagram: Datagram
  from: Endpoint
  /** The sender's key in hex. */
  id: string
}

/** What the courier does with each datagram. A handler gives the reason if it drops one. */
export class Desk {
  readonly counts = { received: 0, accepted: 0 }
  readonly dropped = Object.fromEntries(DROPS.map((reason) => [reason, 0])) as Record<Drop, number>
  /** Every 102 that was queued, for as long as a copy of it could pass the time check. */
  private readonly accepted: Table<true>
  private readonly forgetAccepted: Plan
  private readonly spentProofs: Table<true>
  private readonly forgetProof: Plan
  private waitingForDisk = 0

  constructor(private readonly parts: DeskParts) {
    const { store, schedule } = parts
    this.accepted = new Table(store, 'accepted')
    this.forgetAccepted = schedule.task('forget accepted', (key) => this.accepted.delete(key), MINUTE)
    this.spentProofs = new Table(store, 'spent-proof')
    this.forgetProof = schedule.retention(this.spentProofs)
    store.rolledBack.on(() => (this.waitingForDisk = 0))
  }

  receive(bytes: Buffer, from: Endpoint): void {
    const { runtime, store, limits } = this.parts
    this.counts.received++
    if (store.failure || this.waitingForDisk >= limits.waitingForDisk) return void this.dropped.storage++
    const datagram = readDatagram(bytes, runtime.now())
    const drop =
      typeof datagram === 'string' ? datagram : this.handle({ datagram, from, id: datagram.sender.toString('hex') })
    if (drop) this.dropped[drop]++
  }

  private handle(request: Request): Drop | void {
    const { command, recipient } = request.datagram
    if (command === Command.mail) return this.onMail(request)
    if (!recipient.equals(this.parts.key.publicKey)) return 'misaddressed'
    switch (command) {
      case Command.heartbeat:
        return this.onHeartbeat(request)
      case Command.received:
        return this.onReceived(request)
      case Command.allow:
      case Command.disallow:
        return this.onListChange(request, command === Command.allow)
      case Command.apply:
        return this.onApplication(request)
      case Command.proof:
        return this.onProof(request)
      default:
        return 'malformed'
    }
  }

  private onHeartbeat(request: Request): Drop | void {
    if (request.datagram.payload.length > 0) return 'malformed'
    const drop = this.locate(request)
    if (drop) return drop
    if (!this.parts.forwarder.wake(request.id, { insist: true })) this.reply(request, Command.noMail)
  }

  private onReceived(request: Request): Drop | void {
    const { forwarder } = this.parts
    const { payload } = request.datagram
    if (payload.length !== SIGNATURE_BYTES) return 'malformed'
    const drop = this.locate(request)
    if (drop) return drop
    if (!forwarder.acknowledge(request.id, payload)) forwarder.wake(request.id, { insist: false })
  }

  private onListChange(request: Request, allowed: boolean): Drop | void {
    const { members } = this.parts
    const { id, datagram } = request
    const keys = keysIn(datagram.payload)
    if (!keys) return 'malformed'
    const drop = this.greet(request)
    if (drop) return drop
    const isNew = datagram.timestamp > (members.get(id)?.listedAt ?? 0)
    if (isNew) members.setAllowed(id, keys, allowed, datagram.timestamp)
    const done = keys.filter((key) => members.allows(id, key) === allowed)
    if (!isNew && done.length < keys.length) return 'replayed'
    this.onceOnDisk(() => this.reply(request, allowed ? Command.allowed : Command.disallowed, Buffer.concat(done)))
  }

  private onMail(request: Request): Drop | void {
    const { members } = this.parts
    const { datagram } = request
    const to = datagram.recipient.toString('hex')
    const recipient = members.get(to)
    // A 102 does not name its courier. One that was meant for another must not move its sender here.
    if (!recipient) return this.reply(request, Command.noRecipient, datagram.signature)
    this.greet(request)
    const key = acceptedKey(datagram)
    if (this.accepted.get(key)) return this.onceOnDisk(() => this.reply(request, Command.accepted, datagram.signature))
    if (!members.hasRoomForMail(recipient)) return 'full'
    if (members.allows(to, datagram.sender)) this.accept(request, datagram, to, key)
    else this.challenge(request, Command.proveToSend, key, datagram)
  }

  private onApplication(request: Request): Drop | void {
    const { members } = this.parts
    const { id, datagram } = request
    if (datagram.payload.length < MIN_APPLICATION_BYTES) return 'malformed'
    const drop = this.greet(request)
    if (drop === 'replayed') return drop
    if (!drop) return this.confirmMembership(request)
    if (!members.hasRoomFor(id)) return 'full'
    this.challenge(request, Command.proveToJoin, acceptedKey(datagram))
  }

  private onProof(request: Request): Drop | void {
    const { members, challenges, difficulty, runtime } = this.parts
    const { id, datagram, from } = request
    const proof = readProof(datagram.payload)
    if (!proof) return 'malformed'
    this.greet(request)
    if (zeroBits(proof.s1) < difficulty) return 'weak_proof'
    const challenge = challenges.signed(proof.challenge)
    if (!challenge?.prover.equals(datagram.sender)) return 'no_challenge'
    if (!isProofOf(proof, challenge.datagram, datagram.sender)) return 'bad_proof'
    // The zero bits are in R, which a signer may choose. One lucky R would serve every challenge, under any key.
    const r = proof.s1.toString('base64url', 0, R_BYTES)
    if (this.spentProofs.get(r)) return 'reused_proof'

    const { mail, subject } = challenge
    if (mail) {
      const to = mail.recipient.toString('hex')
      const recipient = members.get(to)
      if (recipient && !members.hasRoomForMail(recipient)) return 'full'
      if (!recipient) this.reply(request, Command.noRecipient, mail.signature)
      else this.accept(request, mail, to, subject)
    } else {
      if (!members.hasRoomFor(id)) return 'full'
      members.admit(id, { address: from.address, port: from.port }, datagram.timestamp)
      this.confirmMembership(request)
    }
    challenges.close(challenge)
    this.spentProofs.put(r, true)
    this.forgetProof(r, runtime.now() + SPENT_PROOF_MS)
  }

  /** Notes where a member is. A datagram that is not its newest counts only if it comes from there. */
  private locate({ id, datagram: { timestamp }, from: { address, port } }: Request): Drop | undefined {
    const { members, forwarder } = this.parts
    const member = members.get(id)
    if (!member) return 'not_member'
    const hasMoved = member.endpoint.address !== address || member.endpoint.port !== port
    if (timestamp <= member.heardAt) return hasMoved ? 'replayed' : undefined
    members.update(id, { endpoint: { address, port }, heardAt: timestamp })
    if (hasMoved) forwarder.moved(id)
    return undefined
  }

  /** How every request of a member begins: it is located, and offered the head of its queue. */
  private greet(request: Request): Drop | undefined {
    const drop = this.locate(request)
    if (!drop) this.parts.forwarder.wake(request.id, { insist: false })
    return drop
  }

  private accept(request: Request, mail: Datagram, to: string, key: string): void {
    const { members, challenges, forwarder } = this.parts
    members.enqueue(to, mail.bytes)
    // It may have been challenged before its sender was allowed, and a late proof would queue it again.
    challenges.close(challenges.about(key))
    this.accepted.put(key, true)
    this.forgetAccepted(key, mail.timestamp + TIME_WINDOW_MS + 1)
    this.counts.accepted++
    this.onceOnDisk(() => {
      this.reply(request, Command.accepted, mail.signature)
      forwarder.offer(to, mail.bytes.length)
    })
  }

  /** A member has one 206 open at a time, so a different one tells it that its proof was taken. */
  private confirmMembership(request: Request): void {
    this.onceOnDisk(() => this.challenge(request, Command.member, request.id))
  }

  private challenge({ datagram, from }: Request, command: number, subject: string, mail?: Datagram): void {
    const { challenges, outlet, key, runtime } = this.parts
    if (!outlet.permits(from, HEADER_BYTES + SIGNATURE_BYTES, datagram.bytes.length)) return
    const open = challenges.about(subject)
    if (open) return outlet.send(open.datagram, from)
    const timestamp = runtime.now()
    const payload = command === Command.member ? runtime.random(SIGNATURE_BYTES) : datagram.signature
    // A copy of its own, because a slice of Node's buffer pool would keep the whole slab alive.
    const sent = Buffer.alloc(HEADER_BYTES + SIGNATURE_BYTES)
    sent.set(encodeDatagram(key, { timestamp, recipient: datagram.sender, command, payload }))
    const prover = datagram.sender
    challenges.open({ subject, datagram: sent, issuedAt: timestamp, source: sourceOf(from), prover, mail })
    outlet.send(sent, from)
  }

  private reply({ datagram, from }: Request, command: number, payload?: Buffer): void {
    const { outlet, key, runtime } = this.parts
    if (!outlet.permits(from, HEADER_BYTES + (payload?.length ?? 0), datagram.bytes.length)) return
    outlet.send(encodeDatagram(key, { timestamp: runtime.now(), recipient: datagram.sender, command, payload }), from)
  }

  private onceOnDisk(answer: () => void): void {
    this.parts.store.afterCommit(() => {
      this.waitingForDisk--
      answer()
    })
    this.waitingForDisk++
  }
}

/** The time comes first, so that LevelDB appends these and drops them from the other end. */
function acceptedKey({ timestamp, signature }: Datagram): string {
  return sortable(timestamp) + signature.toString('base64url')
}
