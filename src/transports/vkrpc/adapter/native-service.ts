import type { NativeHost } from '../../../delivery/native.js'
import { isRecord, MaepError } from '../../../wire/errors.js'
import { MIB } from '../../../wire/limits.js'
import { notAllowed } from '../../../rpc/handlers.js'
import type { Request } from '../rpc/request.js'
import type { Keyring } from './keyring.js'
import { toRpcError } from './native-errors.js'
import { callOf, SEND_METHOD } from './native-format.js'

/** The running requests of one contact, so that it cannot fill the memory budget that all share. */
const MAX_BYTES_PER_CONTACT = 16 * MIB

/** What the node answers to VK RPC requests: its served methods and its inbox, for those who prove a contact's key. */
export class NativeService {
  private readonly runningBytes = new Map<string, number>()

  constructor(
    private readonly native: NativeHost,
    private readonly keyring: Keyring,
  ) {}

  async answer(request: Request): Promise<Buffer> {
    try {
      const holders = await this.holdersOf(request)
      return await this.counted(holders[0], request.memoryBytes, () => this.run(request, holders))
    } catch (error) {
      throw toRpcError(error)
    }
  }

  private async holdersOf({ connection: { key } }: Request): Promise<[string, ...string[]]> {
    const [first, ...others] = key ? (await this.keyring.holdersOf(key)).map(({ id }) => id) : []
    if (first !== undefined) return [first, ...others]
    const details = "Only engine.* requests are served without a contact's key. Encrypt with the secret that you share."
    throw new MaepError('ERR_UNAUTHORIZED', details)
  }

  private async run({ body, signal }: Request, holders: [string, ...string[]]): Promise<Buffer> {
    const call = callOf(body)
    const { method, params } = call
    if (method === SEND_METHOD) return call.bodyOf(await this.deliver(holders[0], params))
    // Whoever has the key could be any of its holders.
    const from = holders.find((id) => this.native.serves(id, method))
    if (from === undefined) throw notAllowed(method)
    return call.bodyOf(await this.native.invoke({ from, method, params }, signal))
  }

  private async deliver(from: string, params: unknown): Promise<{ state: 'delivered' }> {
    const { id, topic, body } = isRecord(params) ? params : {}
    if (body === undefined || !isOptionalText(id) || !isOptionalText(topic))
      throw new MaepError('ERR_INVALID_PARAMS', `${SEND_METHOD} takes a "body", and may take "topic" and "id" as text.`)
    await this.native.deliver({ from, id, topic, body, security: 'transport' })
    return { state: 'delivered' }
  }

  private async counted(id: string, bytes: number, work: () => Promise<Buffer>): Promise<Buffer> {
    const total = (this.runningBytes.get(id) ?? 0) + bytes
    if (total > MAX_BYTES_PER_CONTACT) throw new MaepError('ERR_RATE_LIMITED', 'Too much of yours is still running.')
    this.runningBytes.set(id, total)
    try {
      return await work()
    } finally {
      const left = (this.runningBytes.get(id) ?? bytes) - bytes
      if (left > 0) this.runningBytes.set(id, left)
      else this.runningBytes.delete(id)
    }
  }
}

function isOptionalText(value: unknown): value is string | undefined {
  return value === undefined || typeof value === 'string'
}
