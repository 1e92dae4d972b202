import type { SignedCard } from '../contacts/card.js'
import type { InboxMessage } from '../delivery/inbox.js'
import type { NodeEvent } from '../node/events.js'
import type { Invocation } from '../rpc/handlers.js'
import { MaepError } from '../wire/errors.js'
import type { Endpoint } from './endpoint.js'
import { GroupClient } from './group-client.js'
import type { MethodName, ParamsOf, ResultOf, SubscriptionName } from './table.js'

/** JSON from elsewhere. Like the result of JSON.parse, it is yours to check or to give a type. */
// eslint-disable-next-line @typescript-eslint/no-explicit-any
type AnyJson = any

export type Contact = ResultOf<'contacts.show'>
export type Receipt = ResultOf<'message.status'>
export type Call<Params = AnyJson> = Omit<Invocation, 'params'> & { params: Params }

export interface Message<Body = AnyJson> extends Omit<InboxMessage, 'body'> {
  body: Body
  /** Removes it from the inbox. Until then it comes again to every new reader. */
  ack(): Promise<void>
}

export interface SendOptions {
  topic?: string
  /** By default 7 days, and at most 30. */
  ttlSec?: number
  idempotencyKey?: string
}

export interface CallOptions {
  /** By default 120 s. */
  timeoutMs?: number
  /** Aborting cancels the call, on the other side too. */
  signal?: AbortSignal
  idempotencyKey?: string
}

/** A node, whether it runs in this process or in a daemon. A peer is a contact name, a peer id or a node id. */
export class MaepNode {
  readonly groups: GroupClient = new GroupClient(this)

  constructor(private readonly endpoint: Endpoint) {}

  /** Resolves when the node has stopped, or the connection to it is gone. */
  get closed(): Promise<void> {
    return this.endpoint.closed
  }

  /** Any method of the socket API, by name. */
  request<Name extends MethodName>(
    method: Name,
    params?: ParamsOf<Name>,
    options?: { signal?: AbortSignal },
  ): Promise<ResultOf<Name>> {
    return this.endpoint.request(method, params ?? {}, options?.signal) as Promise<ResultOf<Name>>
  }

  status(): Promise<ResultOf<'node.status'>> {
    return this.request('node.status')
  }

  /** `name` is what this node will call whoever joins. */
  invite(options: { name?: string; ttlSec?: number } = {}): Promise<ResultOf<'invite.create'>> {
    return this.request('invite.create', { name: options.name, ttl_sec: options.ttlSec })
  }

  /** `name` is what this node will call the inviter. */
  join(token: string, options: { name?: string } = {}): Promise<Contact> {
    return this.request('invite.accept', { token, name: options.name })
  }

  exportCard(options: { public?: boolean } = {}): Promise<SignedCard> {
    return this.request('card.export', options)
  }

  importCard(card: SignedCard | string, options: { name?: string } = {}): Promise<Contact> {
    return this.request('contacts.import', { card, name: options.name })
  }

  /** Adds a peer that speaks only an adapter's protocol. */
  addContact(url: string, { name, secret }: { name: string; secret?: Uint8Array | string }): Promise<Contact> {
    const encoded = secret === undefined ? undefined : Buffer.from(secret).toString('base64')
    return this.request('contacts.add', { url, name, secret_base64: encoded })
  }

  async contacts(): Promise<Contact[]> {
    return (await this.request('contacts.list')).contacts
  }

  /** Resolves once the message is on this node's disk. From then on it is delivered once, or reported. */
  send(
    to: string,
    body: unknown,
    { topic, ttlSec, idempotencyKey }: SendOptions = {},
  ): Promise<ResultOf<'message.send'>> {
    return this.request('message.send', { to, body, topic, ttl_sec: ttlSec, idempotency_key: idempotencyKey })
  }

  /** Where a message stands now. */
  receipt(msgId: string): Promise<Receipt> {
    return this.request('message.status', { msg_id: msgId })
  }

  /** Waits until a message is delivered, has expired or has failed, or for `timeoutMs`. */
  wait(msgId: string, { timeoutMs, signal }: { timeoutMs?: number; signal?: AbortSignal } = {}): Promise<Receipt> {
    return this.request('message.wait', { msg_id: msgId, timeout_ms: timeoutMs }, { signal })
  }

  /** The backlog, and then each new message. It ends when `signal` aborts or the node is closed. */
  async *inbox<Body = AnyJson>({ after, signal }: { after?: number; signal?: AbortSignal } = {}): AsyncGenerator<
    Message<Body>,
    void
  > {
    for await (const message of await this.subscribe('inbox.subscribe', { after }, signal)) {
      const ack = async (): Promise<void> => void (await this.request('inbox.ack', { msg_ids: [message.msg_id] }))
      yield Object.defineProperty(message, 'ack', { value: ack }) as Message<Body>
    }
  }

  /** Resolves once the subscription stands, so that no later event is missed. */
  events({ signal }: { signal?: AbortSignal } = {}): Promise<AsyncGenerator<NodeEvent, void>> {
    return this.subscribe('events.subscribe', {}, signal)
  }

  /** Gives the remote result, or throws the remote error as a MaepError. */
  call<Result = AnyJson>(to: string, method: string, params?: unknown, options: CallOptions = {}): Promise<Result> {
    const { timeoutMs, idempotencyKey, signal } = options
    const request = { to, method, params, timeout_ms: timeoutMs, idempotency_key: idempotencyKey }
    return this.endpoint.request('peer.call', request, signal) as Promise<Result>
  }

  /** Serves a method to the contacts in `allow`, which may also name the guest of an open invite. */
  async handle<Params = AnyJson>(
    method: string,
    handler: (call: Call<Params>) => unknown,
    options: { allow: string[] | 'contacts' },
  ): Promise<void> {
    if (typeof handler !== 'function') throw new MaepError('ERR_INVALID_PARAMS', 'The handler must be a function.')
    await this.endpoint.register({ method, allow: options?.allow }, handler as (call: Invocation) => unknown)
  }

  async unhandle(method: string): Promise<void> {
    await this.request('handler.unregister', { method })
  }

  /** Stops an embedded node, or leaves a daemon running. No timer or socket is left behind. */
  close(): Promise<void> {
    return this.endpoint.close()
  }

  private async subscribe<Name extends SubscriptionName>(
    method: Name,
    params: ParamsOf<Name>,
    signal: AbortSignal = new AbortController().signal,
  ): Promise<AsyncGenerator<ResultOf<Name>, void>> {
    return oneByOne((await this.endpoint.subscribe(method, params, signal)) as AsyncIterable<ResultOf<Name>[]>, signal)
  }
}

async function* oneByOne<Item>(batches: AsyncIterable<Item[]>, signal: AbortSignal): AsyncGenerator<Item, void> {
  for await (const batch of batches) {
    for (const item of batch) {
      if (signal.aborted) return
      yield item
    }
  }
}
