import { setMaxListeners } from 'node:events'
import { MAX_MESSAGE_BYTES } from '../connection.js'
import type { MemoryBudget } from '../memory-budget.js'
import type { CallOptions } from '../rpc/client.js'
import type { Diagonal, Reply } from '../rpc/messages.js'
import type { Request } from '../rpc/request.js'
import { ErrorCode, RpcError } from '../rpc/rpc-error.js'
import { REQUEST_OVERHEAD_BYTES } from '../rpc/session.js'
import type { Shard } from './cluster.js'
import { encodeShards, encodeTargets, type Outcome } from './diagonal.js'

/** Servers get less time than the whole request has, so that one that is slow costs only its own result. */
const SUBQUERY_SHARE = 7 / 8

/** One diagonal request. Its subqueries, and the results that wait for the slowest, count against the budget. */
export class FanOut {
  private readonly stop = new AbortController()
  private readonly options: CallOptions
  private heldBytes = 0
  private resultBytes = 0
  private failed = 0

  constructor(
    private readonly request: Request,
    options: CallOptions,
    private readonly budget: MemoryBudget,
  ) {
    const { signal } = this.stop
    setMaxListeners(0, signal)
    options.signal?.addEventListener('abort', () => this.stop.abort(options.signal?.reason))
    this.options = { ...options, signal, timeoutMs: Math.ceil(request.timeoutMs * SUBQUERY_SHARE) }
  }

  async run(shards: readonly Shard[], diagonal: Diagonal): Promise<Buffer> {
    const { body, tl2, resultExtra } = this.request
    if (tl2) throw new RpcError(ErrorCode.featureDisabled, 'A diagonal request must be in TL1.')
    try {
      if (diagonal === 'shards') {
        this.hold(shards.length * REQUEST_OVERHEAD_BYTES)
        return encodeShards(await Promise.all(shards.map((shard) => this.collect(shard.call(body, this.options)))))
      }
      const { offset, limit } = diagonal
      if (offset < 0 || limit < 0) throw new RpcError(ErrorCode.valueOutOfRange, 'offset and limit cannot be negative.')
      const targets = shards.slice(offset, offset + limit).map(({ replicas }) => replicas)
      this.hold(targets.flat().length * REQUEST_OVERHEAD_BYTES)
      const rows = targets.map((replicas) => replicas.map((each) => this.collect(each.offer(body, this.options))))
      return encodeTargets(await Promise.all(rows.map((row) => Promise.all(row))))
    } finally {
      this.stop.abort()
      this.budget.release(this.heldBytes)
      resultExtra.failedSubqueries = this.failed
    }
  }

  private async collect(subquery: Promise<Reply | undefined>): Promise<Outcome> {
    const reply = await subquery.catch(() => undefined)
    this.stop.signal.throwIfAborted()
    if (!reply) return void this.failed++
    if ((this.resultBytes += reply.body.length) > MAX_MESSAGE_BYTES)
      throw new RpcError(ErrorCode.resultTooLarge, `The results together have over ${MAX_MESSAGE_BYTES} bytes.`)
    this.hold(reply.body.length)
    return reply.body
  }

  private hold(bytes: number): void {
    if (!this.budget.fits(bytes)) throw new RpcError(ErrorCode.outOfMemory, 'The proxy has no room for this request.')
    this.budget.take(bytes)
    this.heldBytes += bytes
  }
}
