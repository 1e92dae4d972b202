import { systemClock } from '../../../runtime/clock.js'
import { invalidArgument } from '../errors.js'
import { RpcClient, type CallOptions, type ClientOptions } from '../rpc/client.js'
import type { Request } from '../rpc/request.js'
import { ErrorCode, RpcError } from '../rpc/rpc-error.js'
import { RpcServer, type ServerOptions } from '../rpc/server.js'
import { Cluster, Shard, type ClusterOptions } from './cluster.js'
import { FanOut } from './fan-out.js'
import { GREETING_MS, Replica } from './replica.js'

/** A replica that is down or has stopped reading should soon lose its turn to one that works. */
const UPSTREAM: ClientOptions = { reconnectMs: 0, handshakeTimeoutMs: GREETING_MS, maxUnsentBytes: 32 * 1024 * 1024 }

export interface ProxyOptions extends Omit<ServerOptions, 'handler' | 'isProxy'> {
  clusters: readonly ClusterOptions[]
  /** For the connections to the servers. */
  upstream?: ClientOptions
}

/** Passes each request to a server of its actor. A cancellation or a disconnect follows it there. */
export class RpcProxy {
  /** The side that clients see. */
  readonly server: RpcServer
  private readonly clusters = new Map<bigint, Cluster>()
  private readonly clients: RpcClient[] = []

  constructor(private readonly options: ProxyOptions) {
    for (const cluster of options.clusters) this.add(cluster)
    // Whoever may use the proxy uses its keys, so with keys of its own it takes no plaintext unless told to.
    const encryption = options.encryption ?? (options.keys ? 'required' : undefined)
    this.server = new RpcServer({ ...options, encryption, isProxy: true, handler: (request) => this.forward(request) })
  }

  listen(url: string): ReturnType<RpcServer['listen']> {
    return this.server.listen(url)
  }

  /** Only the servers know which requests are long polls, so they are asked to end those. */
  async shutdown(graceMs?: number): Promise<void> {
    const ended = this.server.shutdown(graceMs)
    for (const client of this.clients) client.disconnect()
    await ended
    await this.close()
  }

  async close(): Promise<void> {
    await this.server.close()
    await Promise.all(this.clients.map((client) => client.close()))
  }

  private add({ actorId, shards, key, firstField }: ClusterOptions): void {
    const { upstream, clock = systemClock, onError } = this.options
    if (typeof actorId === 'bigint' ? BigInt.asIntN(64, actorId) !== actorId : !Number.isSafeInteger(actorId))
      throw invalidArgument(`An actor id is a signed 64-bit integer, not ${String(actorId)}.`)
    if (this.clusters.has(BigInt(actorId))) throw invalidArgument(`Two clusters have the actor id ${actorId}.`)
    if (shards.length === 0 || shards.some((urls) => !Array.isArray(urls) || urls.length === 0))
      throw invalidArgument(`Actor ${actorId} needs a list of shards, each a list of one URL or more.`)
    const replicaAt = (url: string): Replica => {
      const client = new RpcClient(url, { ...UPSTREAM, clock, ...upstream, key: key ?? upstream?.key })
      this.clients.push(client)
      return new Replica(client, clock, (error) => onError?.(error, url))
    }
    const replicated = shards.map((urls) => new Shard(urls.map(replicaAt)))
    this.clusters.set(BigInt(actorId), new Cluster(replicated, firstField))
  }

  private async forward(request: Request): Promise<Buffer> {
    const { actorId, body, tl2, timeoutMs, diagonal } = request
    const cluster = this.clusters.get(actorId)
    if (!cluster) throw new RpcError(ErrorCode.wrongActorId, `The proxy knows no actor ${actorId}.`)
    // A client that wants no result may hang up at once, and its request must still run.
    const { noResult, ...extra } = request.extra
    const options: CallOptions = { actorId, extra, tl2, timeoutMs, signal: noResult ? undefined : request.signal }
    if (diagonal) return new FanOut(request, options, this.server.memory).run(cluster.shards, diagonal)
    const route = cluster.route({ body, extra, tl2 })
    try {
      const reply = await route.shard.call(body, { ...options, extra: route.extra })
      request.resultExtra = reply.extra
      return reply.body
    } catch (error) {
      if (error instanceof RpcError && error.extra) request.resultExtra = error.extra
      throw error
    }
  }
}
