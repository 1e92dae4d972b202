// Joins UEPS to the node. A connection's first good frame makes it a native contact's or a carrier's, for good.
import { KEY_BYTES } from '../../crypto/sizes.js'
import type { Destination } from '../../delivery/transport.js'
import type { Cancel } from '../../runtime/clock.js'
import { RateLimit } from '../../runtime/rate-limit.js'
import { Table } from '../../store/table.js'
import { MaepError } from '../../wire/errors.js'
import { MINUTE } from '../../wire/limits.js'
import type { AdapterOptions, CreateAdapter } from '../adapter.js'
import { carrier } from '../carrier/carrier.js'
import {
  explainNetworkError,
  formatEndpoint,
  isDialable,
  listenAt,
  parseEndpoint,
  routesOf,
  type Endpoint,
} from '../carrier/endpoints.js'
import type { CarrierHost, Pipe, Pipes, PipeSink } from '../carrier/pipes.js'
import { connect } from './client.js'
import type { Connection } from './connection.js'
import { assertNoThreat } from './dispatcher.js'
import { Intent, MAX_PAYLOAD_BYTES, type Frame } from './frame.js'
import { listen, type Listener, type Peer } from './listener.js'
import { MacKey } from './mac-key.js'
import { NativePeers, type NativeContact } from './native-peers.js'
import { SourceScores } from './source-scores.js'

/** A carrier's first payload is this and the dialer's identity key, from which the listener derives the secret. */
const INTRODUCTION = Buffer.from('MAEP')
const PAIRWISE_PURPOSE = 'ueps'
/** For all sources together, because anyone can cause one. */
const WARNINGS = { burst: 8, refillMs: MINUTE }

/** Whoever holds some identity key. Whether that is a contact's, the carrier's hello decides. */
type Sender = NativeContact | (Peer & { url?: undefined })

export const createAdapter: CreateAdapter = (options) => carrier(new UepsPipes(options))

class UepsPipes implements Pipes {
  readonly name = 'ueps'
  readonly schemes = ['ueps']
  readonly maxPacketBytes = MAX_PAYLOAD_BYTES
  readonly native = new NativePeers()
  private host!: CarrierHost
  private scores!: SourceScores
  private warnings!: RateLimit
  private unwatch?: Cancel
  private announced: string[] = []
  private readonly listeners = new Map<Listener<Sender>, Endpoint>()
  private readonly sinks = new WeakMap<Connection<Sender>, PipeSink>()
  private readonly dialled = new Set<Connection>()

  constructor(private readonly options: AdapterOptions) {}

  async start(host: CarrierHost): Promise<void> {
    const { runtime } = (this.host = host)
    this.scores = new SourceScores(() => runtime.now())
    this.warnings = new RateLimit(runtime, WARNINGS)
    this.native.start(host, this.noteRefusal)
    this.announced = this.options.announce.map(announcedRoute)
    this.unwatch = host.contacts.changed.on(() => runtime.run(() => this.dropFormerContacts()))
    const memory = { ports: new Table<number>(this.options.store, 'ueps-port'), log: runtime.log }
    for (const endpoint of this.options.listen.map((url) => parseEndpoint(url, 'ERR_CONFIG'))) {
      const listener = await listenAt(endpoint, memory, (port) =>
        listen<Sender>({
          host: endpoint.host,
          port,
          scores: this.scores,
          peers: (claimed) => this.possibleSenders(claimed),
          onFrame: (frame, connection) => this.take(frame, connection),
          onError: this.noteRefusal,
        }),
      )
      this.listeners.set(listener, { ...endpoint, port: listener.port })
    }
  }

  async stop(): Promise<void> {
    this.unwatch?.()
    await Promise.all([this.native.stop(), ...[...this.listeners.keys(), ...this.dialled].map((each) => each.close())])
  }

  routes(): string[] {
    return this.announced.length > 0 ? this.announced : [...this.listeners.values()].flatMap(routesOf)
  }

  async open(
    route: string,
    sink: PipeSink,
    { peer, signal }: { peer: Destination; signal: AbortSignal },
  ): Promise<Pipe> {
    const { host, port } = parseEndpoint(route, 'ERR_UNREACHABLE')
    const key = this.pairwiseKey(peer.identityKey)
    if (!key) throw new Error('its identity key is not usable')
    const connection = await connect({
      host,
      port,
      key,
      signal,
      strict: true,
      onFrame: (frame) => sink.receive(packetOf(frame)),
      onError: this.noteRefusal,
    }).catch((error: unknown) => {
      throw new Error(explainNetworkError(error))
    })
    this.dialled.add(connection)
    void connection.closed.then(() => {
      this.dialled.delete(connection)
      sink.closed()
    })
    const pipe = pipeOver(connection)
    await pipe.send(Buffer.concat([INTRODUCTION, this.host.identity.key.publicKey]))
    return pipe
  }

  private async possibleSenders({ intent, payload }: Frame): Promise<Sender[]> {
    const isIntroduction =
      intent === Intent.custom &&
      payload.length === INTRODUCTION.length + KEY_BYTES &&
      INTRODUCTION.equals(payload.subarray(0, INTRODUCTION.length))
    const key = isIntroduction ? this.pairwiseKey(payload.subarray(INTRODUCTION.length)) : undefined
    // The name is new each time: were it the identity, a recorded introduction could push out that peer's connections.
    const dialer = key ? [{ name: this.host.runtime.newId(), key }] : []
    return [...dialer, ...(await this.native.list())]
  }

  private take(frame: Frame, connection: Connection<Sender>): Promise<void> | undefined {
    if (connection.peer.url) return this.native.receive(connection.peer, frame)
    const sink = this.sinks.get(connection)
    if (sink) return sink.receive(packetOf(frame))
    const accepted = this.host.accept(pipeOver(connection))
    this.sinks.set(connection, accepted)
    void connection.closed.then(() => accepted.closed())
    return undefined
  }

  private pairwiseKey(identityKey: Buffer): MacKey | undefined {
    const secret = this.host.identity.key.pairwise(identityKey, PAIRWISE_PURPOSE)
    return secret && new MacKey(secret)
  }

  private async dropFormerContacts(): Promise<void> {
    for (const id of await this.native.refresh())
      for (const listener of this.listeners.keys()) for (const each of listener.connectionsOf(id)) void each.close()
  }

  private readonly noteRefusal = (error: Error, address: string): void => {
    const fields = { address, score: this.scores.of(address), details: error.message }
    this.host.runtime.log[this.warnings.take('') ? 'warn' : 'debug'](fields, 'a UEPS frame was dropped')
  }
}

function pipeOver(connection: Connection<unknown>): Pipe {
  return { send: (payload) => connection.send({ intent: Intent.custom, payload }), close: () => connection.close() }
}

function packetOf(frame: Frame): Buffer {
  assertNoThreat(frame)
  if (frame.intent !== Intent.custom) throw new Error('A carrier connection takes only intent 0xff.')
  return frame.payload
}

function announcedRoute(url: string): string {
  const endpoint = parseEndpoint(url, 'ERR_CONFIG')
  if (isDialable(endpoint)) return formatEndpoint(endpoint)
  throw new MaepError(
    'ERR_CONFIG',
    `Nobody could dial ${url}. Announce the host and port at which others reach this node.`,
  )
}
