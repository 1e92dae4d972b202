import type { Connection, Stream } from '@libp2p/interface'
import type { Contact } from '../../contacts/contact.js'
import { forPeer } from '../../delivery/greeter.js'
import { V1 } from '../../delivery/native-mail.js'
import { hasSymbol, MaepError } from '../../wire/errors.js'
import { formatTime } from '../../wire/fields.js'
import { encodeHello } from '../../wire/hello.js'
import { MAX_HELLO_BYTES, MAX_STREAMS_PER_PEER } from '../../wire/limits.js'
import type { Outcome } from '../../wire/payload.js'
import { PUSH_METHOD, PUSHES_PER_MINUTE, readV1Push, sessionIdOf } from '../../wire/push.js'
import { hangUp, readToEnd, within } from '../libp2p/streams.js'
import { V1_HELLO_PROTOCOL, type V1Host } from '../libp2p/v1-gate.js'
import type { Connections } from './connections.js'
import type { Conversations } from './conversations.js'
import {
  CALL_TIMEOUT_MS,
  decodeRequest,
  decodeV1Hello,
  encodeResponse,
  encodeV2OnlyHello,
  HELLO_TIMEOUT_MS,
  MAX_MESSAGE_BYTES,
  OUR_HELLO,
  recoverId,
  type Request,
} from './messages.js'
import { PushWindow } from './push-window.js'
import { v2Only, type Versions } from './versions.js'

/** A peer that is about to be turned away gets one stream to be told so on. */
const MAX_STREAMS_OF_OUTSIDER = 1

interface ServerParts extends V1Host {
  versions: Versions
  connections: Connections
  conversations: Conversations
}

/** The listener's half of MAEP v1. */
export class Server {
  private readonly openStreams = new Map<string, number>()
  private readonly pushes: PushWindow
  private readonly methods = new Map<string, (from: Contact, params: unknown) => unknown>([
    ['agent.ping', () => ({ ok: true, ts: formatTime(this.parts.runtime.now()) })],
    ['agent.capabilities.get', () => this.capabilities()],
    [PUSH_METHOD, (from, params) => this.push(from, params)],
  ])

  constructor(private readonly parts: ServerParts) {
    this.pushes = new PushWindow(parts.runtime)
  }

  /** libp2p resets the stream if this rejects. */
  async answer(stream: Stream, connection: Connection): Promise<void> {
    const { versions, connections } = this.parts
    const peerId = connection.remotePeer.toString()
    const open = this.openStreams.get(peerId) ?? 0
    if (open >= (versions.allows(peerId) ? MAX_STREAMS_PER_PEER : MAX_STREAMS_OF_OUTSIDER))
      throw new Error('too many streams')
    this.openStreams.set(peerId, open + 1)
    try {
      const isHello = stream.protocol === V1_HELLO_PROTOCOL
      const reply = await (isHello ? this.answerHello(stream, peerId) : this.answerRequest(stream, peerId))
      // After a graceful close, the Go peer would report an empty hello as bad JSON.
      if (isHello && !reply) return connection.abort(new Error('turned away'))
      const stays = versions.allows(peerId)
      if (stays) connections.keep(connection)
      if (reply) stream.send(reply)
      await hangUp(stream)
      if (!stays) await hangUp(connection)
    } finally {
      const left = (this.openStreams.get(peerId) ?? 1) - 1
      if (left > 0) this.openStreams.set(peerId, left)
      else this.openStreams.delete(peerId)
    }
  }

  /** A stranger and a bad hello get no reply, as from the Go peer. */
  private async answerHello(stream: Stream, peerId: string): Promise<Buffer | undefined> {
    const { store, contacts, versions, runtime } = this.parts
    if (!contacts.active(peerId)) return undefined
    try {
      const theirs = decodeV1Hello(await this.read(stream, MAX_HELLO_BYTES, HELLO_TIMEOUT_MS))
      versions.admit(peerId)
      const staysOnV1 = versions.noteOffer(peerId, theirs.protocolMax)
      await store.committed()
      return staysOnV1 ? encodeHello(OUR_HELLO) : encodeV2OnlyHello(v2Only())
    } catch (error) {
      runtime.log.debug({ peer_id: peerId, err: error }, 'v1 hello refused')
      return hasSymbol(error, 'ERR_UNSUPPORTED_PROTOCOL') ? encodeV2OnlyHello(error) : undefined
    }
  }

  /** A notification is never answered, nor is a request whose id cannot be made out. */
  private async answerRequest(stream: Stream, peerId: string): Promise<Buffer | undefined> {
    let bytes
    try {
      bytes = await this.read(stream, MAX_MESSAGE_BYTES, CALL_TIMEOUT_MS)
    } catch (error) {
      if (!hasSymbol(error, 'ERR_PAYLOAD_TOO_LARGE')) throw error
      // The rest is read and dropped, so that a peer which writes before it reads can get to the answer.
      stream.addEventListener('message', () => {})
      this.parts.runtime.after(CALL_TIMEOUT_MS, () => stream.abort(error))
      return encodeResponse(undefined, { error })
    }
    let request: Request | undefined
    let outcome: Outcome
    try {
      const contact = this.parts.versions.admit(peerId)
      request = decodeRequest(bytes)
      outcome = { result: await this.run(contact, request) }
    } catch (thrown) {
      const error = MaepError.from(thrown)
      const level = error.symbol === 'ERR_INTERNAL' ? 'error' : request && request.id === undefined ? 'warn' : 'debug'
      this.parts.runtime.log[level]({ peer_id: peerId, err: error }, 'v1 request refused')
      outcome = { error: forPeer(error) }
    }
    const id = request ? request.id : recoverId(bytes)
    return id === undefined ? undefined : encodeResponse(id, outcome)
  }

  private run(contact: Contact, { method, params }: Request): unknown {
    // A hello is remembered for good. A peer does not know of our restart, and could not be told to repeat a notification.
    if (contact.offeredProtocol === undefined)
      throw new MaepError('ERR_UNSUPPORTED_PROTOCOL', 'Say hello before any request.')
    const handler = this.methods.get(method)
    if (!handler) throw new MaepError('ERR_METHOD_NOT_ALLOWED', `MAEP v1 has no method ${JSON.stringify(method)}.`)
    return handler(contact, params)
  }

  private capabilities(): object {
    const { protocolMin, protocolMax, capabilities } = OUR_HELLO
    return {
      protocol_min: protocolMin,
      protocol_max: protocolMax,
      capabilities,
      allowed_methods: [...this.methods.keys()],
    }
  }

  private async push({ peerId }: Contact, params: unknown): Promise<object> {
    const { store, builtIns, conversations, runtime } = this.parts
    if (this.pushes.waitMs(peerId) > 0)
      throw new MaepError('ERR_RATE_LIMITED', `At most ${PUSHES_PER_MINUTE} pushes a minute are accepted.`)
    this.pushes.count(peerId)
    const push = readV1Push(params)
    const result = builtIns.acceptPush(push, { msgId: runtime.newId(), from: peerId, via: V1, security: 'transport' })
    conversations.noteUse(peerId, sessionIdOf(push.body))
    // A duplicate waits too, because its original may be in this very commit.
    await store.committed()
    return result
  }

  private read(stream: Stream, maxBytes: number, timeoutMs: number): Promise<Buffer> {
    return within(this.parts.runtime, timeoutMs, (signal) => readToEnd(stream, maxBytes, signal))
  }
}
