// The one place that wires the parts of an agent together, for one run from `start` to `stop`.
import { Chore } from '../../../runtime/chore.js'
import { Runtime } from '../../../runtime/runtime.js'
import { Timer } from '../../../runtime/timer.js'
import { messageOf } from '../../../wire/errors.js'
import { SECOND } from '../../../wire/limits.js'
import { isoTime } from '../protocol/time.js'
import { operatorPolicy } from './address-policy.js'
import type { Basics } from './basics.js'
import { Broadcasts } from './broadcasts.js'
import { Consent } from './consent.js'
import { ContactRequests } from './contact-requests.js'
import { Direct } from './direct.js'
import { Directory } from './directory.js'
import type { Handover } from './handover.js'
import { HttpClient } from './http-client.js'
import { jsonHandler, listen, type Listener, type RequestHandler } from './json-server.js'
import { Lan } from './lan.js'
import { Membership } from './membership.js'
import { Pins } from './pins.js'
import { Receiver, type ChannelHandler } from './receiver.js'
import { RelayClient } from './relay-client.js'
import type { Reports } from './reports.js'
import { RetryQueue } from './retry-queue.js'
import { Router } from './router.js'
import { V1Mail } from './v1-mail.js'

/** D-03. Our own inbox takes any path. */
export const INBOX_PATH = '/network/inbox'
/** A start waits this long for the relay. One that is down delays it no more. */
const START_PATIENCE_MS = 5 * SECOND
/** Between heartbeats while the relay is down, or an admin has yet to approve. */
const IMPATIENT_HEARTBEAT_MS = 15 * SECOND

/** What outlasts a stop. */
export interface Lasting extends Pick<Basics, 'settings' | 'shelf' | 'events'> {
  reports: Reports
  handover: Handover
  channels: ReadonlyMap<string, ChannelHandler>
  /** The public halves of the keys that `asAdmin` was given. */
  ownAdminKeys: Set<string>
}

export class Agent {
  readonly basics: Basics
  readonly pins: { agent: Pins; admin: Pins }
  readonly membership: Membership
  readonly directory: Directory
  readonly requests: ContactRequests
  readonly broadcasts: Broadcasts
  readonly direct: Direct
  readonly receiver: Receiver
  readonly router: Router
  readonly queue: RetryQueue
  /** The caches have been read. */
  readonly loaded: Promise<void>
  inbox?: Listener
  lanListener?: Listener
  private readonly v1: V1Mail
  private readonly lan?: Lan
  private readonly clients: HttpClient[]
  private readonly polling = new Chore(() => this.poll())
  private timers?: { heartbeat: Timer; poll: Timer }

  constructor(lasting: Lasting) {
    const { settings, reports, handover } = lasting
    const runtime = new Runtime({ clock: settings.clock, log: settings.logger })
    const trusted = new HttpClient(runtime, operatorPolicy, settings)
    const endpoints = new HttpClient(runtime, settings.policy, settings)
    const relay = new RelayClient(settings.relayUrl, { name: settings.username, key: settings.key }, trusted, runtime)
    const basics = (this.basics = { ...lasting, runtime, log: runtime.log, relay })
    this.clients = [trusted, endpoints]
    this.pins = { agent: new Pins(basics, 'agent'), admin: new Pins(basics, 'admin') }
    const consent = new Consent(basics, this.pins.agent)
    this.membership = new Membership(basics, consent)
    const directory = (this.directory = new Directory(basics, this.pins.agent, consent))
    this.requests = new ContactRequests(basics, directory, consent)
    this.broadcasts = new Broadcasts(basics, this.pins.admin)
    const direct = (this.direct = new Direct({ ...basics, directory, endpoints }))
    this.v1 = new V1Mail({ ...basics, directory, pins: this.pins.agent })
    this.lan = settings.lan && new Lan({ ...basics, trusted, directory }, settings.lan)
    this.router = new Router({ ...basics, directory, direct, v1: this.v1, lan: this.lan })
    this.queue = new RetryQueue({ ...basics, router: this.router })
    this.receiver = new Receiver({ ...basics, directory, direct })

    directory.cameOnline.on((username) => this.queue.hurry(username))
    this.receiver.receiptCame.on((from, messageId) => {
      reports.noteReceipt(from, messageId, isoTime(runtime.now()))
      this.queue.confirm(from, messageId)
    })
    this.loaded = Promise.all([this.pins.agent.load(), this.pins.admin.load(), handover.seen.load()])
      .then(() => Promise.all([consent.load(), directory.load(), this.broadcasts.load()]))
      .then(() => this.queue.load())
  }

  async start(handleInbox: RequestHandler): Promise<void> {
    const { settings, runtime, log } = this.basics
    const { lan, membership } = this
    await this.loaded
    this.inbox = settings.listen && (await listen(settings.listen, handleInbox))
    membership.endpoint ??= this.inbox && this.inbox.url + INBOX_PATH
    if (lan && settings.lan?.listen)
      this.lanListener = await listen(
        settings.lan.listen,
        jsonHandler((request) => lan.serve(request), log),
      )
    this.timers = {
      heartbeat: new Timer(runtime, () => this.beat()),
      poll: new Timer(runtime, () => this.polling.run()),
    }
    await runtime.atMost(START_PATIENCE_MS, this.sync())
  }

  async stop(): Promise<void> {
    this.basics.runtime.stop()
    for (const client of this.clients) client.close()
    await Promise.all([this.inbox?.close(), this.lanListener?.close(), this.loaded, this.polling.running])
    await Promise.all([this.queue.stop(), this.directory.save(), this.broadcasts.save()])
  }

  /** A heartbeat and a poll, now. It never rejects. */
  async sync(): Promise<void> {
    await this.beat()
    await this.polling.run()
  }

  /** An agent that was approved a moment ago comes online before it asks for anything else. */
  async wake(): Promise<void> {
    if (this.timers && this.membership.standing !== 'active') await this.beat()
  }

  private async beat(): Promise<void> {
    const { membership, timers } = this
    const wasWell = membership.standing === 'active' && membership.problem === undefined
    await membership.heartbeat()
    const isWell = membership.standing === 'active' && membership.problem === undefined
    const isWaiting = membership.standing === 'pending' || membership.problem !== undefined
    timers?.heartbeat.set(isWaiting ? IMPATIENT_HEARTBEAT_MS : this.basics.settings.heartbeatInterval)
    if (!isWell) return
    await this.attempt(() => this.broadcasts.refreshKeys())
    if (!wasWell) timers?.poll.set(0)
  }

  private async poll(): Promise<void> {
    this.timers?.poll.set(this.basics.settings.pollInterval)
    if (this.membership.standing !== 'active') return
    await this.attempt(() => this.directory.refresh())
    await Promise.all([this.requests, this.broadcasts, this.v1].map((part) => this.attempt(() => part.poll())))
  }

  /** The heartbeat is what warns of a relay that is down. */
  private async attempt(step: () => Promise<void>): Promise<void> {
    await step().catch((error: unknown) => this.basics.log.debug({ details: messageOf(error) }, 'a CC4Me poll failed'))
  }
}
