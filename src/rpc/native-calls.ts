import type { AnyContact, NativeContact } from '../contacts/contact.js'
import type { NativeMail } from '../delivery/native-mail.js'
import type { NativeHost } from '../delivery/native.js'
import type { Transport } from '../delivery/transport.js'
import { within } from '../runtime/deadline.js'
import type { Runtime } from '../runtime/runtime.js'
import { assertJson } from '../wire/application-value.js'
import { MaepError } from '../wire/errors.js'
import { DEFAULT_CALL_TTL_SEC, SECOND } from '../wire/limits.js'
import type { CallOptions } from './caller.js'
import { notAllowed, type Handlers } from './handlers.js'

/** Calls from one native contact that may run or wait at once. */
const MAX_OPEN_CALLS = 1024

/** Calls to and from contacts that speak only an adapter's protocol or MAEP v1. No such protocol can resume one, so none is stored. */
export class NativeCalls {
  private readonly open = new Map<string, number>()

  constructor(private readonly parts: { nativeMail: NativeMail; handlers: Handlers; runtime: Runtime }) {}

  async call(contact: AnyContact, method: string, params: unknown, options: CallOptions): Promise<unknown> {
    const { nativeMail, runtime } = this.parts
    const { timeoutMs = DEFAULT_CALL_TTL_SEC * SECOND, signal, idempotencyKey } = options
    const { via: name, protocol, peer } = nativeMail.wayTo(contact)
    const call = protocol.call?.bind(protocol)
    if (!call)
      throw new MaepError('ERR_UNSUPPORTED_PROTOCOL', `${name} has no calls. Send ${contact.name} a message instead.`)
    if (idempotencyKey !== undefined)
      throw new MaepError('ERR_INVALID_PARAMS', `${name} has no idempotency keys. Call without one.`)
    if (params !== undefined) assertJson(params)
    const tooLate = new MaepError('ERR_TIMEOUT', `${contact.name} did not answer within ${timeoutMs / SECOND} s.`)
    try {
      return await within(runtime, timeoutMs, (stop) => call(peer, { method, params, timeoutMs }, stop), {
        signal,
        tooLate,
      })
    } catch (error) {
      throw signal?.aborted ? signal.reason : MaepError.from(error, 'ERR_UNREACHABLE')
    }
  }

  hostFor(transport: Transport): Pick<NativeHost, 'serves' | 'invoke'> {
    const { nativeMail, handlers } = this.parts
    const permitted = (from: string, method: string): NativeContact | undefined => {
      const contact = nativeMail.contactOf(transport, from)
      return contact && handlers.allows(contact, method) ? contact : undefined
    }
    return {
      serves: (from, method) => permitted(from, method) !== undefined,
      invoke: ({ from, method, params }, signal) =>
        this.counted(from, (stop) => this.invoke(() => permitted(from, method), method, params, stop), signal),
    }
  }

  private async counted(
    from: string,
    work: (signal: AbortSignal) => Promise<unknown>,
    signal: AbortSignal,
  ): Promise<unknown> {
    const count = this.open.get(from) ?? 0
    if (count >= MAX_OPEN_CALLS)
      throw new MaepError('ERR_RATE_LIMITED', `${MAX_OPEN_CALLS} of your calls are still open.`)
    this.open.set(from, count + 1)
    try {
      const tooLate = new MaepError('ERR_TIMEOUT', `The handler did not answer within ${DEFAULT_CALL_TTL_SEC} s.`)
      return await within(this.parts.runtime, DEFAULT_CALL_TTL_SEC * SECOND, work, { signal, tooLate })
    } finally {
      const left = (this.open.get(from) ?? 1) - 1
      if (left > 0) this.open.set(from, left)
      else this.open.delete(from)
    }
  }

  private async invoke(
    permitted: () => NativeContact | undefined,
    method: string,
    params: unknown,
    signal: AbortSignal,
  ): Promise<unknown> {
    const { handlers } = this.parts
    if (params !== undefined) assertJson(params)
    while (permitted() && !handlers.attachmentOf(method)) await handlers.attached.next(signal)
    const contact = permitted()
    const attachment = handlers.attachmentOf(method)
    if (!contact || !attachment) throw notAllowed(method)
    const gone = Promise.withResolvers<never>()
    const unwatch = handlers.detached.on(
      (left) => left === attachment && gone.reject(new MaepError('ERR_HANDLER_FAILED', 'The handler has gone.')),
    )
    signal.addEventListener('abort', unwatch)
    try {
      const invocation = { from: contact.peerId, from_name: contact.name, method, params, redelivered: false, signal }
      const result = (await Promise.race([attachment.invoke(invocation), gone.promise])) ?? null
      assertJson(result)
      return result
    } catch (error) {
      throw MaepError.from(error, 'ERR_HANDLER_FAILED')
    } finally {
      unwatch()
    }
  }
}
