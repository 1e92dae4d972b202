import { crc32 } from 'node:zlib'
import type { KeyInput } from '../key.js'
import type { CallOptions } from '../rpc/client.js'
import type { RequestExtra } from '../rpc/extras.js'
import type { Reply } from '../rpc/messages.js'
import { ErrorCode, RpcError } from '../rpc/rpc-error.js'
import { TlReader } from '../tl/reader.js'
import type { Replica } from './replica.js'

export interface ClusterOptions {
  /** The cluster of 0 gets the requests that name no actor. */
  actorId: bigint | number
  /** For each shard, the URLs of its replicas. */
  shards: readonly (readonly string[])[]
  /** In place of the proxy's `upstream.key`. */
  key?: KeyInput
  /** For a TL1 request with no forward key: the type of its first field, which is then the key. */
  firstField?: 'int' | 'long' | 'string'
}

type ShardKey = bigint | string | Buffer

/** Replicas that hold the same data, and take turns. */
export class Shard {
  private turn = 0

  constructor(readonly replicas: readonly Replica[]) {}

  async call(body: Buffer, options: CallOptions): Promise<Reply> {
    const first = (this.turn = (this.turn + 1) % this.replicas.length)
    const inTurn = [...this.replicas.slice(first), ...this.replicas.slice(0, first)]
    for (const replica of inTurn.sort((a, b) => Number(a.isSuspect) - Number(b.isSuspect))) {
      const reply = await replica.offer(body, options)
      if (reply) return reply
    }
    throw new RpcError(ErrorCode.noConnections, 'The proxy can reach no replica of that shard.')
  }
}

/** The shards behind one actor id. */
export class Cluster {
  constructor(
    readonly shards: readonly Shard[],
    private readonly firstField: ClusterOptions['firstField'],
  ) {}

  /** A key from a list is taken off it, so that the next proxy on the way uses the next one. */
  route(request: { body: Buffer; extra: RequestExtra; tl2: boolean }): { shard: Shard; extra: RequestExtra } {
    const { extra } = request
    const [text, ...texts] = extra.stringForwardKeys ?? []
    if (text !== undefined) return { shard: this.shardOf(text), extra: { ...extra, stringForwardKeys: texts } }
    const [number, ...numbers] = extra.intForwardKeys ?? []
    if (number !== undefined) return { shard: this.shardOf(number), extra: { ...extra, intForwardKeys: numbers } }
    const key = this.shards.length === 1 ? 0n : (extra.stringForward ?? extra.intForward ?? this.keyInBody(request))
    return { shard: this.shardOf(key), extra }
  }

  private keyInBody({ body, tl2 }: { body: Buffer; tl2: boolean }): ShardKey {
    if (!this.firstField || tl2)
      throw new RpcError(ErrorCode.noTarget, `That actor has ${this.shards.length} shards. Give a forward key.`)
    const reader = new TlReader(body.subarray(4))
    if (this.firstField === 'string') return reader.bytes()
    return this.firstField === 'int' ? BigInt(reader.int()) : reader.long()
  }

  private shardOf(key: ShardKey): Shard {
    const number = typeof key === 'bigint' ? BigInt.asUintN(64, key) : BigInt(crc32(key))
    return this.shards[Number(number % BigInt(this.shards.length))] as Shard
  }
}
