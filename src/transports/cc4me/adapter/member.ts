import type { NativeOutcome } from '../../../delivery/native.js'
import type { Store } from '../../../store/store.js'
import { Table } from '../../../store/table.js'
import { hasSymbol, MaepError } from '../../../wire/errors.js'
import { stringifyJson } from '../../../wire/exact-json.js'
import { isDialable, listenAt } from '../../carrier/endpoints.js'
import type { CarrierHost } from '../../carrier/pipes.js'
import { INBOX_PATH } from '../agent/agent.js'
import { bind, type Listener } from '../agent/json-server.js'
import { CC4MeNetwork } from '../agent/network.js'
import type { CC4MeNetworkOptions } from '../agent/options.js'
import { statusOf } from '../agent/relay-client.js'
import type { Shelf } from '../agent/shelf.js'
import type { Message, Payload } from '../agent/types.js'
import { ContactLinks } from './contact-links.js'
import { handleOf } from './handles.js'
import { PostPipes } from './post-pipes.js'
import { agentOptions, hostAndPortOf, tlsOptions, type Cc4meSettings } from './settings.js'

/** Of someone else's text in an alert. The commands show all of it. */
const MAX_QUOTED_CHARS = 300

export interface Registration {
  username: string
  relayUrl: string
  ownerEmail: string
  /** HOST:PORT of the inbox. */
  listen: string
  /** By default the inbox's own URL. */
  endpoint?: string
  /** PKCS8 in base64, for an agent that has brought its key. Otherwise the key is derived from the node's identity. */
  privateKey?: string
}

export interface MemberParts {
  store: Store
  host: CarrierHost
  settings: Cc4meSettings
}

export function cacheOf(store: Store): Table<unknown> {
  return new Table(store, 'cc4me-cache', { sealed: true })
}

/** The node as an agent of one relay. It sends each message once, because the node's outbox does the retrying. */
export class Member {
  readonly network: CC4MeNetwork
  readonly links: ContactLinks
  readonly pipes: PostPipes

  private constructor(
    private readonly parts: MemberParts,
    readonly registration: Registration,
    readonly inbox: Listener,
    options: Partial<CC4MeNetworkOptions>,
  ) {
    const { store, host } = parts
    const { username, relayUrl, endpoint = inbox.url + INBOX_PATH } = registration
    this.network = new CC4MeNetwork({
      ...options,
      username,
      relayUrl,
      endpoint,
      privateKey: registration.privateKey ?? host.identity.key.derive(`cc4me ${username}`),
      shelf: shelfIn(store),
      onMessage: (message) => this.deliver(message),
      logger: host.runtime.log,
      clock: host.runtime.clock,
    })
    const named = [...(options.v1Peers ?? []), ...(options.lan?.peers ?? []).map(({ name }) => name)]
    this.links = new ContactLinks(store, host, this.network, named)
    this.pipes = new PostPipes(host, this.network)
    this.raiseAlerts()
  }

  static async start(parts: MemberParts, registration: Registration): Promise<Member> {
    const { store, host, settings } = parts
    const [options, tls] = [await agentOptions(settings), await tlsOptions(settings)]
    const place = { scheme: 'cc4me', ...hostAndPortOf(registration.listen) }
    if (registration.endpoint === undefined && !isDialable({ ...place, port: 1 }))
      throw new MaepError('ERR_CONFIG', `Nobody could post to ${place.host}. Give the public URL with --endpoint.`)
    let member: Member | undefined
    const inbox = await listenAt(place, { ports: new Table(store, 'cc4me-port'), log: host.runtime.log }, (port) =>
      bind({ host: place.host, port, tls }, (request, response) =>
        member ? member.network.handleInbox(request, response) : request.destroy(),
      ),
    )
    try {
      member = new Member(parts, registration, inbox, options)
      member.links.start()
      await member.network.start()
      return member
    } catch (error) {
      await (member ? member.stop() : inbox.close())
      throw error
    }
  }

  async stop(): Promise<void> {
    this.links.stop()
    await this.pipes.stop()
    await Promise.all([this.inbox.close(), this.network.stop()])
  }

  async send(username: string, messageId: string, body: unknown, signal: AbortSignal): Promise<NativeOutcome> {
    try {
      return await this.network.sendOnce(username, body as Payload, { messageId, signal })
    } catch (error) {
      throw this.explain(error, username)
    }
  }

  async probe(username: string, signal: AbortSignal): Promise<string> {
    try {
      return `The relay shows ${username} online, and ${await this.network.probe(username, signal)} answers.`
    } catch (error) {
      throw this.explain(error, username)
    }
  }

  /** The node has the contact from now on, so that it can be written to before a poll has shown the answer. */
  async request(username: string, greeting?: string): Promise<void> {
    await this.links.review()
    await this.network.requestContact(username, greeting)
    this.parts.host.native.add(handleOf(username), username)
    await this.parts.store.committed()
  }

  /** Does what is left for us to do to become contacts: it accepts their request, or makes ours. */
  async befriend(username: string): Promise<void> {
    const { network, links } = this
    await links.review()
    if (links.isNamed(username) || (await network.findContact(username))) return
    if ((await network.getPendingRequests()).some(({ from }) => from === username))
      return network.acceptContact(username)
    await network.requestContact(username).catch((error: unknown) => {
      if (statusOf(error) !== 409) throw error
    })
  }

  /** The repeat of a message is passed over by the node, which remembers ids for longer than any sender retries. */
  private async deliver({ sender, messageId, payload, via }: Message): Promise<void> {
    const from = this.links.idOf(sender) ?? ''
    const security = via === 'direct' ? 'static-key' : 'none'
    await this.parts.host.native.deliver({ from, body: payload, security, id: messageId })
  }

  /** Adds the next step, and makes temporary what the operator or the peer may yet mend. */
  private explain(error: unknown, username: string): unknown {
    const waiting = (details: string): MaepError => new MaepError('ERR_UNREACHABLE', details)
    if (hasSymbol(error, 'ERR_UNKNOWN_PEER')) return waiting(`${username} has not accepted the contact request.`)
    if (hasSymbol(error, 'ERR_CONTACT_CONFLICTED')) return waiting(`${error.details} See "maepd cc4me contacts".`)
    if (hasSymbol(error, 'ERR_CLOSED')) return waiting('The CC4Me agent is restarting.')
    if (!hasSymbol(error, 'ERR_CONFIG')) return error
    return new MaepError('ERR_CONFIG', `${error.details} If you trust it, add it to cc4me_allow_internal and restart.`)
  }

  private raiseAlerts(): void {
    const { network } = this
    const alert = (action: string, username: string, details: string): void =>
      this.parts.host.native.alert(action, handleOf(username), details)
    const quoted = (value: unknown): string => stringifyJson(value).slice(0, MAX_QUOTED_CHARS).toWellFormed()
    network.on('contact-request', ({ from, ownerEmail, greeting }) =>
      alert('contact-request', from, `${quoted({ ownerEmail, greeting })} See "maepd cc4me pending".`),
    )
    network.on('key-changed', ({ username, role, pinnedKey }) => {
      const news = pinnedKey ? `a new ${role} key for ${username}` : `${username} as a new admin, whose broadcasts wait`
      const cure = `Get the key from its owner, then run "maepd cc4me trust ${username} KEY".`
      alert('key-changed', username, `The relay names ${news}. ${cure}`)
    })
    network.on('broadcast', ({ sender, type, payload }) => alert('broadcast', sender, quoted({ type, payload })))
    network.on('v1-refused', ({ from, reason }) => alert('v1-refused', from, reason))
    network.on('standing', (standing) => {
      if (standing === 'revoked') alert('revoked', this.registration.username, 'An admin has revoked this agent.')
    })
  }
}

function shelfIn(store: Store): Shelf {
  const table = cacheOf(store)
  return {
    read: (name) => table.get(name),
    write(name, value) {
      // A row is encoded at its commit, and must not change before.
      table.put(name, structuredClone(value))
      return store.committed()
    },
  }
}
