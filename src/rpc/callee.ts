import type { Contacts } from '../contacts/contacts.js'
import type { Delivery } from '../delivery/delivery.js'
import type { Incoming } from '../delivery/receiver.js'
import type { Cancel } from '../runtime/clock.js'
import type { Runtime } from '../runtime/runtime.js'
import type { Sessions } from '../sessions/sessions.js'
import type { Schedule } from '../store/schedule.js'
import type { Store } from '../store/store.js'
import { hasSymbol, isRecord, MaepError } from '../wire/errors.js'
import { MAX_TTL_SEC, SECOND } from '../wire/limits.js'
import { decodePayload, encodePayload, type Outcome, type RequestPayload, type RpcId } from '../wire/payload.js'
import type { BuiltIns } from './built-ins.js'
import { callKey, CallLog, type OpenCall } from './call-log.js'
import { CANCEL_METHOD } from './caller.js'
import { notAllowed, type Attachment, type Handlers } from './handlers.js'

/** A call that has killed its handler this often is answered with an error instead of killing the next. */
const MAX_RUNS = 5

/** What memory knows of an open call. */
interface Job {
  readonly key: string
  /** As on disk, or about to be. */
  call: OpenCall
  /** The handler that has it, if one has. */
  run?: Run
  /** Kept until it is on disk, so that a full disk does not make the handler run twice. */
  outcome?: Outcome
  /** The call itself is on disk. */
  stored: boolean
  /** Its outcome is in a batch that has not been committed yet. */
  closing: boolean
  stopTimer?: Cancel
  withdrawAck?: () => void
}

interface Run {
  readonly attachment: Attachment
  started: boolean
  /** Made only if the handler asks for its signal. */
  abort?: AbortController
}

/** The answering side of RPC. A handler runs once for each (peer, `rpc.id`), and again only if it died on the way. */
export class Callee {
  private readonly log: CallLog
  private readonly jobs = new Map<string, Job>()
  /** Every open call on disk has a job. */
  private resumed = false

  constructor(
    private readonly parts: {
      store: Store
      schedule: Schedule
      contacts: Contacts
      sessions: Sessions
      delivery: Delivery
      handlers: Handlers
      builtIns: BuiltIns
      runtime: Runtime
    },
  ) {
    const { store, schedule, contacts, delivery, handlers, runtime } = parts
    this.log = new CallLog(store, schedule)
    delivery.consume('rpc_request', (incoming) => this.onRequest(incoming))
    handlers.attached.on((method) => this.each((job) => job.call.method === method && this.advance(job)))
    handlers.restricted.on((method) => this.each((job) => job.call.method === method && this.advance(job)))
    handlers.detached.on((gone) => this.each((job) => job.run?.attachment === gone && this.orphan(job)))
    contacts.blocked.on((peerId, error) => this.each((job) => job.call.from === peerId && this.finish(job, { error })))
    store.rolledBack.on(() => this.each((job) => this.rollBack(job)))
    store.recovered.on(() => runtime.run(() => this.resume()))
    runtime.signal.addEventListener('abort', () =>
      this.each((job) => interrupt(job, runtime.signal.reason as MaepError)),
    )
  }

  /** Takes up the calls that the disk holds. */
  async resume(): Promise<void> {
    this.resumed = false
    for await (const [key] of this.log.all()) {
      const call = this.log.get(key)
      if (call && !this.jobs.has(key)) this.track(key, call).stored = true
    }
    this.resumed = true
    this.each((job) => {
      if (this.log.get(job.key)) this.advance(job)
      else this.untrack(job)
    })
  }

  private onRequest(incoming: Incoming<RequestPayload>): void {
    const { delivery, handlers, builtIns, store } = this.parts
    const { contact, msgId, payload, plaintext, deadline, withdrawAck } = incoming
    const { id, method } = payload
    const from = contact.peerId
    if (id === undefined) return this.onNotification(incoming)
    if (!delivery.hasRoom(from, 'control', 0)) throw busy('Too many responses wait for your acks.')

    const answer = (outcome: Outcome): void => {
      this.respond(from, deadline, encodeResponse(id, msgId, outcome))
      withdrawAck()
    }
    if (builtIns.methods.has(method)) return answer(this.runBuiltIn(incoming))
    if (!handlers.allows(contact, method)) {
      // Or a repeat could run the handler after it is allowed, behind a caller that has been told no.
      incoming.remember()
      return answer({ error: notAllowed(method) })
    }

    const key = callKey(from, id)
    const running = this.jobs.get(key) ?? (this.resumed ? undefined : this.adopt(key))
    if (running) return this.extend(running, deadline)
    if (id !== msgId) {
      const response = this.log.responseTo(key)
      if (response) return this.respond(from, deadline, response)
      if (incoming.hasSeen(String(id)))
        return answer({ error: new MaepError('ERR_REPLAY_DETECTED', 'That id is the msg_id of an earlier call.') })
      if (!this.log.hasRoomForResponse(from)) throw busy('The recipient keeps too many of your responses.')
    }
    if (!this.log.hasRoom(from, plaintext.length)) throw busy('The recipient is busy with your earlier calls.')

    incoming.remember()
    const call = { from, id, method, msgId, deadline, runs: 0, plaintext }
    this.log.add(key, call)
    const job = this.track(key, call)
    job.withdrawAck = withdrawAck
    store.afterCommit(() => void (job.stored = true))
    if (this.jobs.size === 1) store.duringCommit(() => this.parts.sessions.prepareToWrite(from))
    this.advance(job, payload)
  }

  private onNotification(incoming: Incoming<RequestPayload>): void {
    const { contact, payload } = incoming
    if (payload.method !== CANCEL_METHOD) {
      if (!this.parts.builtIns.methods.has(payload.method))
        throw new MaepError('ERR_METHOD_NOT_ALLOWED', 'That method takes no notifications.')
      const outcome = this.runBuiltIn(incoming)
      if ('error' in outcome) throw outcome.error
      return
    }
    const id = isRecord(payload.params) ? payload.params.id : undefined
    const job = (typeof id === 'string' || typeof id === 'number') && this.jobs.get(callKey(contact.peerId, id))
    if (job) this.finish(job, { error: new MaepError('ERR_CANCELLED', 'The caller cancelled it.') })
  }

  private runBuiltIn({ contact, msgId, via, payload: { method, params } }: Incoming<RequestPayload>): Outcome {
    try {
      return { result: this.parts.builtIns.methods.get(method)?.({ contact, params, msgId, via }) }
    } catch (error) {
      if (!(error instanceof MaepError) || hasSymbol(error, 'ERR_STORAGE')) throw error
      return { error }
    }
  }

  /** A request can come before `resume` has reached its call. */
  private adopt(key: string): Job | undefined {
    const call = this.log.get(key)
    return call && Object.assign(this.track(key, call), { stored: true })
  }

  private track(key: string, call: OpenCall): Job {
    const job: Job = {
      key,
      call,
      run: undefined,
      outcome: undefined,
      stored: false,
      closing: false,
      stopTimer: undefined,
      withdrawAck: undefined,
    }
    this.jobs.set(key, job)
    this.watchDeadline(job)
    return job
  }

  private untrack(job: Job): void {
    job.stopTimer?.()
    if (this.jobs.get(job.key) === job) this.jobs.delete(job.key)
  }

  /** The same call was made again, and its new caller may wait longer. */
  private extend(job: Job, deadline: number): void {
    if (job.outcome) return this.parts.store.afterCommit(() => this.repeatResponse(job, deadline))
    if (deadline <= job.call.deadline) return
    job.call = { ...job.call, deadline }
    this.log.update(job.key, job.call)
    this.watchDeadline(job)
  }

  private repeatResponse({ key, call }: Job, deadline: number): void {
    const response = this.log.responseTo(key)
    if (response) this.respond(call.from, deadline, response)
  }

  private watchDeadline(job: Job): void {
    const { runtime } = this.parts
    job.stopTimer?.()
    // Node keeps a list for each distinct delay, so whole seconds are much cheaper.
    const delayMs = Math.max(0, Math.ceil((job.call.deadline - runtime.now()) / SECOND) * SECOND)
    job.stopTimer = runtime.after(delayMs, () => this.finish(job, { error: tooLate(job) }))
  }

  /** Takes a job its next step, if it can take one. */
  private advance(job: Job, request?: RequestPayload): void {
    const { store, contacts, handlers, runtime } = this.parts
    const { call } = job
    if (job.outcome) return this.commitOutcome(job, job.outcome)
    if (job.run) return
    const contact = contacts.active(call.from)
    if (!contact || !handlers.allows(contact, call.method)) return this.finish(job, { error: notAllowed(call.method) })
    if (!request && call.deadline <= runtime.now()) return this.finish(job, { error: tooLate(job) })
    if (call.runs >= MAX_RUNS) {
      return this.finish(job, {
        error: new MaepError('ERR_HANDLER_FAILED', `Its handler died ${MAX_RUNS} times while running it.`),
      })
    }
    const attachment = handlers.attachmentOf(call.method)
    if (!attachment) return

    // The run is on disk before it begins, or a crash could hide it from the next.
    this.log.update(job.key, (job.call = { ...call, runs: call.runs + 1 }))
    const run = (job.run = { attachment, started: false })
    const { params } = request ?? decodePayload('rpc_request', call.plaintext)
    store.afterCommit(() => runtime.run(() => this.invoke(job, run, params, contact.name)))
  }

  private async invoke(job: Job, run: Run, params: unknown, fromName: string): Promise<void> {
    if (job.run !== run) return
    run.started = true
    const { from, method, runs } = job.call
    let outcome: Outcome
    try {
      const result = await run.attachment.invoke({
        from,
        from_name: fromName,
        method,
        params,
        redelivered: runs > 1,
        get signal() {
          run.abort ??= new AbortController()
          if (job.run !== run) run.abort.abort()
          return run.abort.signal
        },
      })
      outcome = { result: result ?? null }
    } catch (error) {
      outcome = { error: MaepError.from(error, 'ERR_HANDLER_FAILED') }
    }
    if (job.run !== run) return
    job.run = undefined
    this.finish(job, outcome)
  }

  /** Its handler has gone, so it waits for the next. */
  private orphan(job: Job): void {
    interrupt(job, new MaepError('ERR_CLOSED', 'The handler has gone.'))
    this.advance(job)
  }

  private finish(job: Job, outcome: Outcome): void {
    if (job.outcome) return
    job.outcome = outcome
    job.stopTimer?.()
    if ('error' in outcome) interrupt(job, outcome.error)
    this.commitOutcome(job, outcome)
  }

  private commitOutcome(job: Job, outcome: Outcome): void {
    const { store, contacts, runtime } = this.parts
    const { key, call } = job
    if (job.closing) return
    const response = encodeResponse(call.id, call.msgId, outcome)
    // A call whose id is its msg_id is repeated only by that message, and the outbox keeps its response until the ack.
    this.log.close(key, call, call.runs > 0 && call.id !== call.msgId ? response : undefined)
    job.closing = true
    store.afterCommit(() => this.untrack(job))
    if (!contacts.active(call.from) || call.deadline <= runtime.now()) return
    this.respond(call.from, call.deadline, response)
    job.withdrawAck?.()
  }

  private rollBack(job: Job): void {
    job.closing = false
    if (!job.stored) return this.untrack(job)
    if (!job.run || job.run.started) return
    job.run = undefined
    job.call = { ...job.call, runs: job.call.runs - 1 }
  }

  private respond(to: string, deadline: number, plaintext: Buffer): void {
    const ttlSec = Math.min(MAX_TTL_SEC, Math.max(1, Math.ceil((deadline - this.parts.runtime.now()) / SECOND)))
    this.parts.delivery.send({ to, kind: 'rpc_response', lane: 'control', ttlSec, plaintext })
  }

  private each(visit: (job: Job) => unknown): void {
    for (const job of [...this.jobs.values()]) this.parts.runtime.run(() => void visit(job))
  }
}

function interrupt(job: Job, reason: MaepError): void {
  const { run } = job
  job.run = undefined
  run?.abort?.abort(reason)
}

/** A result that cannot be sent becomes the error that says why. */
function encodeResponse(id: RpcId, inReplyTo: string, outcome: Outcome): Buffer {
  try {
    return encodePayload({ kind: 'rpc_response', id, inReplyTo, outcome })
  } catch (thrown) {
    const { symbol, details } = MaepError.from(thrown)
    const error = new MaepError(
      symbol === 'ERR_PAYLOAD_TOO_LARGE' ? symbol : 'ERR_HANDLER_FAILED',
      `The handler's answer cannot be sent. ${details}`,
    )
    return encodePayload({ kind: 'rpc_response', id, inReplyTo, outcome: { error } })
  }
}

function tooLate({ run }: Job): MaepError {
  return new MaepError(
    'ERR_TIMEOUT',
    run ? "The call's time ran out while its handler was running." : "The call's time ran out with no handler.",
  )
}

function busy(details: string): MaepError {
  return new MaepError('ERR_RATE_LIMITED', details)
}
