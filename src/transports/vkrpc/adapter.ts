// Joins VK RPC to the node. The key that a connection proves makes it a carrier's or a native contact's, for good.
import type { Destination } from '../../delivery/transport.js'
import type { Cancel } from '../../runtime/clock.js'
import { RateLimit } from '../../runtime/rate-limit.js'
import { Table } from '../../store/table.js'
import { MaepError } from '../../wire/errors.js'
import { KIB, MIB, MINUTE, SECOND } from '../../wire/limits.js'
import type { AdapterOptions, CreateAdapter } from '../adapter.js'
import { carrier } from '../carrier/carrier.js'
import { explainNetworkError, isDialable, listenAt, routesOf } from '../carrier/endpoints.js'
import type { CarrierHost, Pipe, Pipes, PipeSink } from '../carrier/pipes.js'
import { carrierKey, CarrierPipe, MAX_PACKET_BYTES } from './adapter/carrier-pipe.js'
import { Keyring } from './adapter/keyring.js'
import { NativePeers } from './adapter/native-peers.js'
import { NativeService } from './adapter/native-service.js'
import { parseUrl, type NodeUrl } from './adapter/urls.js'
import { formatAddress, SCHEMES } from './address.js'
import type { Connection } from './connection.js'
import { VkRpcError } from './errors.js'
import { MemoryBudget } from './memory-budget.js'
import { Networks } from './networks.js'
import { RpcServer } from './rpc/server.js'
import { NEWEST_VERSION } from './tcp/policy.js'

/** For each listen address. A request in hex still fits a line of the node's socket. */
const LIMITS = { memoryBytes: 128 * MIB, maxMessageBytes: 3 * MIB, maxPlaintextBytes: 16 * KIB, maxConnections: 1024 }
/** For one carrier that we dialled. Half of it holds more than the carrier leaves unsent. */
const DIAL_MEMORY_BYTES = 64 * MIB
/** For native clients to take their last answers and hang up. */
const GOODBYE_MS = SECOND
/** For all sources together, because anyone can cause one. */
const WARNINGS = { burst: 8, refillMs: MINUTE }

export const createAdapter: CreateAdapter = (options) => carrier(new VkRpcPipes(options))

class VkRpcPipes implements Pipes {
  readonly name = 'vkrpc'
  readonly schemes = Object.values(SCHEMES)
  readonly maxPacketBytes = MAX_PACKET_BYTES
  readonly native = new NativePeers((key) => this.keyring.expect(key))
  private host!: CarrierHost
  private keyring!: Keyring
  private warnings!: RateLimit
  private unwatch?: Cancel
  private announced: string[] = []
  private readonly listening: string[] = []
  private readonly servers: RpcServer[] = []
  private readonly networks = new Networks({ minVersion: NEWEST_VERSION }, 'client')
  /** Each resolves when its socket has closed. */
  private readonly dialled = new Set<Promise<void>>()

  constructor(private readonly options: AdapterOptions) {}

  async start(host: CarrierHost): Promise<void> {
    const { runtime } = (this.host = host)
    this.keyring = new Keyring(host.native)
    this.warnings = new RateLimit(runtime, WARNINGS)
    this.native.start(runtime.clock)
    this.announced = this.options.announce.map(announcedRoute)
    const urls = this.options.listen.map((url) => parseUrl(url, 'ERR_CONFIG', ['min_version']))
    this.unwatch = host.contacts.changed.on(() => runtime.run(() => this.dropFormerContacts()))
    await this.keyring.refresh()
    const service = new NativeService(host.native, this.keyring)
    for (const url of urls) this.listening.push(...(await this.listen(url, service)))
  }

  async stop(): Promise<void> {
    this.unwatch?.()
    const servers = this.servers.map((server) => server.shutdown(GOODBYE_MS))
    await Promise.all([...servers, this.native.keepOnly([]), ...this.dialled])
  }

  routes(): string[] {
    return this.announced.length > 0 ? this.announced : this.listening
  }

  async open(
    route: string,
    sink: PipeSink,
    { peer, signal }: { peer: Destination; signal: AbortSignal },
  ): Promise<Pipe> {
    let pipe: CarrierPipe | undefined
    const context = {
      signal,
      clock: this.host.runtime.clock,
      key: carrierKey(peer.identityKey),
      budget: new MemoryBudget(DIAL_MEMORY_BYTES),
      maxMessageBytes: 2 * MAX_PACKET_BYTES,
      attach: (connection: Connection) => (pipe = this.dialledPipe(connection, sink)),
    }
    await this.networks.dial(parseUrl(route, 'ERR_UNREACHABLE').address, context).catch((error: unknown) => {
      if (!(error instanceof VkRpcError)) throw error
      throw new Error(
        error.code === 'VKRPC_KEY_MISMATCH' ? 'another node is there' : explainNetworkError(error.cause ?? error),
      )
    })
    return pipe as CarrierPipe
  }

  private dialledPipe(connection: Connection, sink: PipeSink): CarrierPipe {
    const { promise: ended, resolve } = Promise.withResolvers<void>()
    this.dialled.add(ended)
    void ended.then(() => this.dialled.delete(ended))
    const closed = (): void => {
      resolve(connection.close())
      sink.closed()
    }
    return new CarrierPipe(connection, () => ({ receive: (packet) => sink.receive(packet), closed }))
  }

  /** Gives its routes. */
  private async listen({ address, minVersion }: NodeUrl, service: NativeService): Promise<string[]> {
    const { host, keyring } = this
    const ownKey = carrierKey(host.identity.key.publicKey)
    const server = new RpcServer({
      ...LIMITS,
      minVersion,
      clock: host.runtime.clock,
      version: 'maepd',
      keys: () => [ownKey, ...keyring.list()],
      handler: (request) => service.answer(request),
      onConnection: (connection) =>
        connection.key === ownKey ? new CarrierPipe(connection, (pipe) => host.accept(pipe)) : undefined,
      onError: this.noteRefusal,
    })
    this.servers.push(server)
    if (address.network === 'unix') return [await listenOnPath(server, formatAddress(address))]
    const endpoint = { scheme: SCHEMES[address.network], ...address }
    const memory = { ports: new Table<number>(this.options.store, 'vkrpc-port'), log: host.runtime.log }
    const { port } = await listenAt(endpoint, memory, (port) => server.listen(formatAddress({ ...address, port })))
    return routesOf({ ...endpoint, port })
  }

  private async dropFormerContacts(): Promise<void> {
    await this.native.keepOnly(await this.keyring.refresh())
    for (const connection of this.servers.flatMap((server) => server.connections))
      if (connection.key && (await this.keyring.holdersOf(connection.key)).length === 0) void connection.close()
  }

  private readonly noteRefusal = (error: Error, address: string): void => {
    const fields = { address, reason: error instanceof VkRpcError ? error.code : undefined, details: error.message }
    this.host.runtime.log[this.warnings.take('') ? 'warn' : 'debug'](fields, 'a VK RPC connection was closed')
  }
}

async function listenOnPath(server: RpcServer, url: string): Promise<string> {
  try {
    return (await server.listen(url)).url
  } catch (error) {
    const isTaken = (error as NodeJS.ErrnoException).code === 'EADDRINUSE'
    const why = isTaken ? 'another file or server is there' : 'its folder is missing, or not ours to write in'
    throw new MaepError('ERR_LISTEN', `Cannot listen on ${url}: ${why}. Choose another with --listen.`, {
      cause: error,
    })
  }
}

function announcedRoute(url: string): string {
  const { address } = parseUrl(url, 'ERR_CONFIG')
  if (address.network === 'unix' || isDialable({ scheme: '', ...address })) return formatAddress(address)
  throw new MaepError('ERR_CONFIG', `Nobody could dial ${url}. Announce the address at which others reach this node.`)
}
