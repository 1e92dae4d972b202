import type { NativeOutcome, NativePeer, NativeProtocol } from '../../delivery/native.js'
import type { TransportHost } from '../../delivery/transport.js'
import { within } from '../../runtime/deadline.js'
import { hasSymbol, MaepError, messageOf } from '../../wire/errors.js'
import { SECOND } from '../../wire/limits.js'
import { explainNetworkError, formatEndpoint } from '../carrier/endpoints.js'
import { buildFrame } from './builder.js'
import { connect } from './client.js'
import type { Connection } from './connection.js'
import { assertNoThreat } from './dispatcher.js'
import { UepsError } from './errors.js'
import type { Frame } from './frame.js'
import type { Peer } from './listener.js'
import { MacKey } from './mac-key.js'
import { bodyOf, intentOf, labelsOf, parseContactUrl, payloadOf, type ContactUrl } from './native-format.js'

/** Handler runs for one contact. Beyond it, that contact's connections are not read. */
const MAX_RUNNING_HANDLERS = 64
/** Not reading holds back only one connection, and a frame goes on waiting after its connection has been closed. */
const MAX_WAITING_FRAMES = 256
const FULL_INBOX_RETRY_MS = SECOND / 2

/** A `ueps://` contact. Its name is its id in the node. */
export interface NativeContact extends Peer {
  readonly url: ContactUrl
}

/** The contacts that speak only UEPS: frames from them go to a handler or the inbox, and messages to them go as frames. */
export class NativePeers implements NativeProtocol {
  private host!: TransportHost
  private onError!: (error: Error, address: string) => void
  private known?: Promise<NativeContact[]>
  /** Our own connection to each. One that a peer opened is never written to: a recorded frame is enough to open one. */
  private readonly outgoing = new Map<string, Promise<Connection>>()
  private readonly running = new Map<string, Set<Promise<void>>>()
  /** How many frames of each contact wait for room in the inbox. */
  private readonly waiting = new Map<string, number>()

  start(host: TransportHost, onError: (error: Error, address: string) => void): void {
    this.host = host
    this.onError = onError
  }

  async stop(): Promise<void> {
    // The handlers have been aborted, and their frames are on their way to the inbox.
    const runs = [...this.running.values()].flatMap((each) => [...each])
    await Promise.all([...runs, ...[...this.outgoing.keys()].map((id) => this.hangUp(id))])
  }

  list(): Promise<NativeContact[]> {
    return (this.known ??= this.host.native.peers().then(
      (peers) => peers.map(contactOf),
      (error: unknown) => {
        this.known = undefined
        throw error
      },
    ))
  }

  /** Reads the contacts again, hangs up on those that have gone, and gives their ids. */
  async refresh(): Promise<string[]> {
    const before = this.known
    this.known = undefined
    const now = new Set((await this.list()).map(({ name }) => name))
    const ids = [...((await before) ?? []).map(({ name }) => name), ...this.outgoing.keys()]
    const gone = ids.filter((id) => !now.has(id))
    for (const id of gone) void this.hangUp(id)
    return gone
  }

  async check(url: string, secret: Buffer | undefined): Promise<string> {
    if (!secret?.length)
      throw new MaepError(
        'ERR_INVALID_PARAMS',
        'A ueps:// contact needs the secret that you share. Give --secret-file.',
      )
    const signatureOf = (key: Peer['key']): Buffer => buildFrame({ intent: 0 }, key)
    const signature = signatureOf(contactOf({ id: '', url, secret }).key)
    if ((await this.list()).some(({ key }) => signatureOf(key).equals(signature))) {
      const details = 'Another contact has that secret, and a sender is known only by its secret. Give each its own.'
      throw new MaepError('ERR_INVALID_PARAMS', details)
    }
    return url
  }

  async send(
    peer: NativePeer,
    { topic, body }: { topic?: string; body: unknown },
    signal: AbortSignal,
  ): Promise<NativeOutcome> {
    const contact = contactOf(peer)
    const frame = { intent: topic === undefined ? contact.url.intent : intentOf(topic), payload: payloadOf(body) }
    try {
      const connection = await this.connectionTo(contact)
      signal.throwIfAborted()
      await connection.send(frame)
      return 'sent'
    } catch (error) {
      signal.throwIfAborted()
      throw unreachable(contact, error)
    }
  }

  async probe(peer: NativePeer): Promise<string> {
    const contact = contactOf(peer)
    await this.connectionTo(contact).catch((error: unknown) => {
      throw unreachable(contact, error)
    })
    return `${formatEndpoint(contact.url)} takes connections. UEPS has no replies, so the secret is not tested.`
  }

  /** UEPS has no replies, so all that a call can report is that its frame has left. */
  async call(
    peer: NativePeer,
    { method, params }: { method: string; params: unknown },
    signal: AbortSignal,
  ): Promise<unknown> {
    return { state: await this.send(peer, { topic: method, body: params }, signal) }
  }

  /** Takes a frame that this contact's key has verified. */
  async receive({ name: from, url }: NativeContact, frame: Frame): Promise<void> {
    if (url.strict && frame.unknownFields.length > 0)
      throw new UepsError('UEPS_UNKNOWN_TAG', 'The frame has an unknown tag, and this contact is strict.')
    assertNoThreat(frame)
    const labels = labelsOf(frame.intent)
    const body = bodyOf(frame.payload, url.alwaysBase64)
    const method = labels.find((label) => this.host.native.serves(from, label))
    if (method === undefined) return this.deliver(from, labels[0], body)

    const runs = this.running.get(from) ?? new Set()
    const run: Promise<void> = this.invoke(from, method, labels[0], body).finally(() => {
      runs.delete(run)
      if (runs.size === 0) this.running.delete(from)
    })
    this.running.set(from, runs.add(run))
    while (runs.size >= MAX_RUNNING_HANDLERS) await Promise.race(runs)
  }

  /** The sender will never hear of a failure, so the frame goes to the inbox rather than nowhere. It never rejects. */
  private async invoke(from: string, method: string, topic: string, params: unknown): Promise<void> {
    const { native, runtime } = this.host
    try {
      await native.invoke({ from, method, params }, runtime.signal)
    } catch (error) {
      const reason = error instanceof MaepError ? error.symbol : messageOf(error)
      runtime.log.warn({ peer_id: from, method, reason }, 'a UEPS frame was not handled, and goes to the inbox')
      await this.deliver(from, topic, params).catch((failure: unknown) => this.onError(failure as Error, from))
    }
  }

  /** UEPS cannot ask for a frame again, so a full inbox stops the reading instead. */
  private async deliver(from: string, topic: string, body: unknown): Promise<void> {
    const { native, runtime } = this.host
    for (;;) {
      try {
        return await native.deliver({ from, topic, body, security: 'shared-secret' })
      } catch (error) {
        const isPassing = hasSymbol(error, 'ERR_RATE_LIMITED') || hasSymbol(error, 'ERR_STORAGE')
        if (!isPassing || runtime.signal.aborted) throw error
        await this.waitForRoom(from)
      }
    }
  }

  private async waitForRoom(from: string): Promise<void> {
    const count = this.waiting.get(from) ?? 0
    if (count >= MAX_WAITING_FRAMES)
      throw new MaepError('ERR_RATE_LIMITED', `${count} frames of this contact already wait for room in the inbox.`)
    this.waiting.set(from, count + 1)
    // Unlike a bare sleep, this ends when the node stops.
    await within(this.host.runtime, FULL_INBOX_RETRY_MS, () => new Promise(() => {})).catch(() => {})
    const left = (this.waiting.get(from) ?? 1) - 1
    if (left > 0) this.waiting.set(from, left)
    else this.waiting.delete(from)
  }

  private async connectionTo(contact: NativeContact): Promise<Connection> {
    const { name: id, key, url } = contact
    const existing = this.outgoing.get(id)
    if (existing) {
      const connection = await existing
      if (connection.open) return connection
      if (this.outgoing.get(id) !== existing) return this.connectionTo(contact)
    }
    const connecting = connect({
      host: url.host,
      port: url.port,
      key,
      signal: this.host.runtime.signal,
      onFrame: (frame) => this.receive(contact, frame),
      onError: this.onError,
    })
    const forget = (): void => void (this.outgoing.get(id) === connecting && this.outgoing.delete(id))
    this.outgoing.set(id, connecting)
    connecting.then((connection) => connection.closed.then(forget), forget)
    return connecting
  }

  private async hangUp(id: string): Promise<void> {
    await (await this.outgoing.get(id)?.catch(() => undefined))?.close()
  }
}

function contactOf({ id, url, secret }: NativePeer): NativeContact {
  const parsed = parseContactUrl(url)
  return { name: id, url: parsed, key: new MacKey(secret as Buffer, parsed.mac) }
}

function unreachable({ url }: NativeContact, error: unknown): MaepError {
  return new MaepError('ERR_UNREACHABLE', `${formatEndpoint(url)}: ${explainNetworkError(error)}`)
}
