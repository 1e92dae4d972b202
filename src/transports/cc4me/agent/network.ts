import { randomUUID } from 'node:crypto'
import { EventEmitter } from 'node:events'
import { join } from 'node:path'
import { Runtime } from '../../../runtime/runtime.js'
import { MaepError, messageOf } from '../../../wire/errors.js'
import { PrivateKey } from '../protocol/keys.js'
import { Admin } from './admin.js'
import { Agent, type Lasting } from './agent.js'
import { presenceOf } from './contact-feed.js'
import { Handover } from './handover.js'
import { jsonHandler, readJson, type RequestHandler } from './json-server.js'
import { checkName, checkOptions, type CC4MeNetworkOptions, type KeyInput } from './options.js'
import { isPassing } from './outgoing.js'
import { encodePayload } from './payloads.js'
import type { ChannelHandler } from './receiver.js'
import { Reports } from './reports.js'
import { Seen } from './seen.js'
import { folderShelf, memoryShelf } from './shelf.js'
import type * as Shown from './types.js'

/** Sends once on a channel, with no queue and no report. */
export type ChannelSender = (to: string, payload: Shown.Payload) => Promise<void>

/** An agent of the CC4Me network. What fails throws a MaepError, except `send`, which reports. */
export class CC4MeNetwork extends EventEmitter<Shown.NetworkEvents> {
  /** The inbox as a handler for a server of your own. It reads the body itself. */
  readonly handleInbox: RequestHandler
  readonly #lasting: Lasting
  readonly #channels = new Map<string, ChannelHandler>()
  #current?: Agent
  #starting?: Promise<void>
  #stopping?: Promise<void>

  constructor(options: CC4MeNetworkOptions) {
    super()
    const settings = checkOptions(options)
    const { dataDir, username, onMessage } = settings
    const runtime = new Runtime({ clock: settings.clock, log: settings.logger })
    const events: Shown.Announcer = {
      emit: (name, ...args) => runtime.run(() => void (this as EventEmitter).emit(name, ...args)),
      isHeard: (name) => this.listenerCount(name) > 0,
    }
    const handover = new Handover(new Seen(runtime, dataDir && join(dataDir, `${username}.seen.txt`)), {
      onMessage,
      hasListener: () => events.isHeard('message'),
      // Once onMessage has stored it, a listener's failure must not bring it again.
      tell: (message) => void (onMessage ? events.emit('message', message) : this.emit('message', message)),
    })
    const shelf = settings.shelf ?? (dataDir ? folderShelf(dataDir, username) : memoryShelf())
    const reports = new Reports(events)
    this.#lasting = { settings, shelf, events, handover, reports, channels: this.#channels, ownAdminKeys: new Set() }
    this.handleInbox = jsonHandler(async (request) => {
      if (request.method !== 'POST') throw new MaepError('ERR_METHOD_NOT_ALLOWED', 'This CC4Me inbox takes POST only.')
      await this.receiveMessage(await readJson(request))
      return { ok: true }
    }, runtime.log)
  }

  get isStarted(): boolean {
    return this.#starting !== undefined
  }

  get status(): Shown.NetworkStatus {
    const { username, relayUrl, key } = this.#lasting.settings
    const { membership, inbox, lanListener, broadcasts } = this.#current ?? {}
    const { standing = 'unknown', endpoint, problem } = membership ?? {}
    const listening = { inbox: inbox?.url, lan: lanListener?.url }
    const [publicKey, untrustedAdmins] = [key.publicKey.text, broadcasts?.untrustedAdmins ?? []]
    return { username, relayUrl, publicKey, standing, endpoint, problem, ...listening, untrustedAdmins }
  }

  /** Reads the cache, listens, and begins the heartbeat. A relay that is down does not make it fail. */
  async start(): Promise<void> {
    await this.#stopping
    try {
      await (this.#starting ??= this.#launch())
    } catch (error) {
      await this.stop()
      throw error
    }
  }

  /** Leaves no socket or timer. The agent can be started again. */
  async stop(): Promise<void> {
    await this.#starting?.catch(() => {})
    const agent = this.#current
    this.#current = this.#starting = undefined
    await (this.#stopping = agent?.stop() ?? this.#stopping)
  }

  /** Does now what the timers do: a heartbeat, and a poll for contacts, requests, broadcasts and v1 mail. */
  async sync(): Promise<void> {
    await (await this.#started()).sync()
  }

  /** Has a code mailed to the owner, and gives `unregistered`. If this key holds the name already, it gives its standing. */
  async register(ownerEmail: string): Promise<Shown.Standing> {
    return this.#agent.membership.register(ownerEmail)
  }

  /** Registers with the mailed code. An admin must then approve. `ownerEmail` is for when another process asked for it. */
  async confirm(code: string, ownerEmail?: string): Promise<Shown.Standing> {
    const agent = this.#agent
    await agent.loaded
    await agent.membership.confirm(code, ownerEmail)
    await agent.wake()
    return agent.membership.standing
  }

  async requestContact(username: string, greeting?: string): Promise<void> {
    await (await this.#awake()).requests.send(checkName(username), greeting)
  }

  async getPendingRequests(): Promise<Shown.ContactRequest[]> {
    return (await this.#awake()).requests.pending()
  }

  /** Emits and gives the requests that have not been announced. */
  async checkContactRequests(): Promise<Shown.ContactRequest[]> {
    return (await this.#awake()).requests.check()
  }

  async acceptContact(username: string): Promise<void> {
    await (await this.#awake()).requests.accept(checkName(username))
  }

  async denyContact(username: string): Promise<void> {
    await (await this.#awake()).requests.deny(checkName(username))
  }

  async removeContact(username: string): Promise<void> {
    await (await this.#awake()).directory.remove(checkName(username))
  }

  /** From the relay, or from the cache if that is down. */
  async getContacts(): Promise<Shown.Contact[]> {
    const { directory } = await this.#awake()
    await directory.refresh().catch((error: unknown) => {
      if (!isPassing(error)) throw error
    })
    return directory.list()
  }

  getCachedContacts(): Shown.Contact[] {
    return this.#current?.directory.list() ?? []
  }

  getCachedContact(username: string): Shown.Contact | undefined {
    return this.#current?.directory.get(username)
  }

  /** From the cache, and for a name that is not there from the relay, as far as the rate of such lookups allows. */
  async findContact(username: string): Promise<Shown.Contact | undefined> {
    const { directory } = await this.#started()
    if (!directory.get(username)) await directory.recheck(username)
    return directory.get(username)
  }

  /** Pins the new key of a contact or an admin, or a new admin's. Get it from its owner, not from the relay. */
  async trustKey(username: string, publicKey: string): Promise<void> {
    const { pins, queue } = await this.#awake()
    const changed = Object.values(pins).filter((each) => each.trust(username, publicKey.trim()))
    if (changed.length === 0)
      throw new MaepError('ERR_PEER_ID_MISMATCH', `That is not a key that the relay names for ${username}.`)
    await Promise.all(changed.map((each) => each.save()))
    queue.hurry(username)
  }

  async checkPresence(username: string): Promise<Shown.PresenceInfo> {
    return (await this.checkPresences([username]))[0] as Shown.PresenceInfo
  }

  /** An agent that is unknown or revoked is offline. While the relay is down, contacts are as last seen. */
  async checkPresences(usernames: readonly string[]): Promise<Shown.PresenceInfo[]> {
    const { basics, directory } = await this.#awake()
    const found = await presenceOf(basics.relay, usernames.map(checkName)).catch((error: unknown) => {
      if (!isPassing(error) || usernames.some((name) => !directory.get(name))) throw error
      return usernames.map((agent) => ({ agent, ...directory.lastKnown(agent) }))
    })
    return usernames.map((agent) => {
      const { online = false, endpoint, lastSeen } = found.find((each) => each.agent === agent) ?? {}
      return { agent, online, endpoint: endpoint ?? undefined, lastSeen: lastSeen ?? '' }
    })
  }

  /** Gives `queued` if it will be tried again, for an hour. `delivery-status` then tells how that ends. */
  async send(to: string, payload: Shown.Payload): Promise<Shown.SendResult> {
    const messageId = randomUUID()
    try {
      const outgoing = { to: checkName(to), messageId, plaintext: encodePayload(payload) }
      const { directory, router, queue } = await this.#started()
      if (!directory.get(to) && !router.isNamed(to)) await directory.refresh().catch(() => {})
      return await queue.send(outgoing)
    } catch (error) {
      return { status: 'failed', messageId, error: messageOf(error) }
    }
  }

  /** One try, for a host with a queue of its own, which keeps `messageId` the same for every try. */
  async sendOnce(
    to: string,
    payload: Shown.Payload,
    { messageId, signal }: { messageId: string; signal?: AbortSignal },
  ): Promise<'delivered' | 'stored'> {
    const outgoing = { to: checkName(to), messageId, plaintext: encodePayload(payload) }
    const { reports } = this.#lasting
    try {
      const status = await (await this.#started()).router.send(outgoing, signal)
      reports.setStatus(outgoing, status)
      return status
    } catch (error) {
      reports.setStatus(outgoing, 'failed', messageOf(error))
      throw error
    }
  }

  /** Gives the endpoint of a contact that is online and answers there, or throws why not. It delivers nothing. */
  async probe(username: string, signal?: AbortSignal): Promise<string> {
    await this.getContacts()
    return this.#agent.direct.probe(username, signal)
  }

  /** For a protocol on top: its messages go only to the same channel of the peer, which must be known to have it. */
  openChannel(channel: string, handler: ChannelHandler): ChannelSender {
    this.#channels.set(channel, handler)
    return async (to, payload) => {
      const { directory, direct } = await this.#started()
      await directory.recheck(to)
      await direct.send({ to, messageId: randomUUID(), plaintext: encodePayload(payload), channel }, {})
    }
  }

  /** Takes an envelope that a server of your own has received. Answer 2xx once this resolves. A receipt gives nothing. */
  async receiveMessage(envelope: unknown): Promise<Shown.Message | undefined> {
    return (await this.#started()).receiver.receive(envelope)
  }

  getDeliveryReport(messageId: string): Shown.DeliveryReport | undefined {
    return this.#lasting.reports.get(messageId)
  }

  /** The recent ones that verify, oldest first. */
  async getBroadcasts(): Promise<Shown.Broadcast[]> {
    return (await this.#awake()).broadcasts.list()
  }

  /** Emits and gives the broadcasts that have not been announced. */
  async checkBroadcasts(): Promise<Shown.Broadcast[]> {
    return (await this.#awake()).broadcasts.check()
  }

  asAdmin(adminPrivateKey: KeyInput): Admin {
    const key = PrivateKey.from(adminPrivateKey)
    this.#lasting.ownAdminKeys.add(key.publicKey.text)
    return new Admin(() => this.#agent.basics, key)
  }

  /** Calls to the relay work without a start too. */
  get #agent(): Agent {
    return (this.#current ??= new Agent(this.#lasting))
  }

  async #launch(): Promise<void> {
    const agent = this.#agent
    const { ownerEmail } = this.#lasting.settings
    await agent.start(this.handleInbox)
    if (ownerEmail !== undefined && agent.membership.standing === 'unregistered') await this.register(ownerEmail)
  }

  async #awake(): Promise<Agent> {
    const agent = this.#agent
    await agent.loaded
    await agent.wake()
    return agent
  }

  async #started(): Promise<Agent> {
    if (!this.isStarted) throw new MaepError('ERR_CLOSED', 'The agent is not started.')
    const agent = this.#agent
    await agent.loaded
    return agent
  }
}
