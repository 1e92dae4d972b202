import type { Connection, Stream } from '@libp2p/interface'
import type { Contacts } from '../../contacts/contacts.js'
import type { Runtime } from '../../runtime/runtime.js'
import { hasSymbol, MaepError, messageOf } from '../../wire/errors.js'
import { encodeHello, negotiate, PROTOCOL_VERSION } from '../../wire/hello.js'
import { SECOND } from '../../wire/limits.js'
import type { Outcome, RpcId } from '../../wire/payload.js'
import { ANYWHERE, HELLO_PROTOCOL } from '../libp2p/maep-protocols.js'
import { hangUp, readToEnd, within } from '../libp2p/streams.js'
import { V1_HELLO_PROTOCOL, V1_RPC_PROTOCOL } from '../libp2p/v1-gate.js'
import type { Connections } from './connections.js'
import {
  CALL_TIMEOUT_MS,
  decodeResponse,
  decodeV1Hello,
  HELLO_TIMEOUT_MS,
  MAX_MESSAGE_BYTES,
  OUR_HELLO,
} from './messages.js'
import { Turns } from './turns.js'
import type { Versions } from './versions.js'

export interface EncodedRequest {
  id: RpcId
  bytes: Buffer
}

/** The dialer's half of MAEP v1: a hello for each connection, and then a stream for each request. */
export class Client {
  private readonly hellos = new WeakMap<Connection, Promise<void>>()
  private readonly turns = new WeakMap<Connection, Turns>()

  constructor(
    private readonly parts: { connections: Connections; versions: Versions; contacts: Contacts; runtime: Runtime },
  ) {}

  /** A connection on which hello has been said. */
  async reach(peerId: string): Promise<Connection> {
    const connection = await this.parts.connections.to(peerId)
    await (this.hellos.get(connection) ?? this.greet(connection))
    return connection
  }

  /** Gives the peer's answer, or throws why there was none. */
  request(connection: Connection, request: EncodedRequest, signal: AbortSignal): Promise<Outcome> {
    const turns = this.turns.get(connection) ?? new Turns()
    this.turns.set(connection, turns)
    return turns.take(() => this.askOrGreetAgain(connection, request, signal))
  }

  private async askOrGreetAgain(
    connection: Connection,
    request: EncodedRequest,
    signal: AbortSignal,
  ): Promise<Outcome> {
    const hello = this.hellos.get(connection)
    const outcome = await this.ask(connection, request, signal)
    if (!('error' in outcome) || !hasSymbol(outcome.error, 'ERR_UNSUPPORTED_PROTOCOL')) return outcome
    // The Go peer forgets a hello after 10 minutes. Requests that find that out together share a new one.
    await (this.hellos.get(connection) === hello ? this.greet(connection) : this.hellos.get(connection))
    return this.ask(connection, request, signal)
  }

  private greet(connection: Connection): Promise<void> {
    const hello = this.sayHello(connection).catch((error: unknown) => {
      connection.abort(error as Error)
      throw error
    })
    this.hellos.set(connection, hello)
    return hello
  }

  private async sayHello(connection: Connection): Promise<void> {
    const { versions, contacts, runtime } = this.parts
    const peerId = connection.remotePeer.toString()
    const tooLate = new MaepError('ERR_TIMEOUT', `No answer to hello came within ${HELLO_TIMEOUT_MS / SECOND} s.`)
    const reply = await within(runtime, HELLO_TIMEOUT_MS, (signal) => exchangeHellos(connection, signal), {
      tooLate,
    }).catch((error: unknown) => {
      throw explainFailedHello(error, contacts.get(peerId)?.name ?? peerId)
    })
    const theirs = reply && understood(() => decodeV1Hello(reply))
    if (!versions.noteOffer(peerId, theirs?.protocolMax ?? PROTOCOL_VERSION)) throw movedOn()
    if (theirs) negotiate(OUR_HELLO, theirs)
  }

  private async ask(connection: Connection, { id, bytes }: EncodedRequest, signal: AbortSignal): Promise<Outcome> {
    const { versions, runtime } = this.parts
    const tooLate = new MaepError('ERR_TIMEOUT', `No answer came within ${CALL_TIMEOUT_MS / SECOND} s.`)
    const exchange = async (stop: AbortSignal): Promise<Buffer> => {
      const stream = await connection.newStream(V1_RPC_PROTOCOL, { ...ANYWHERE, signal: stop })
      if (versions.allows(connection.remotePeer.toString())) return swap(stream, bytes, stop)
      stream.abort(movedOn())
      throw movedOn()
    }
    const startedAt = runtime.now()
    try {
      const reply = await within(runtime, CALL_TIMEOUT_MS, exchange, { signal, tooLate })
      if (reply.length === 0) throw new Error('It hung up without an answer.')
      return understood(() => decodeResponse(reply, id))
    } catch (error) {
      // Nothing else finds out that the other end of a connection has died. The caller's own time-out counts too,
      // unless it was too short to show anything.
      if (hasSymbol(error, 'ERR_TIMEOUT') && runtime.now() - startedAt >= HELLO_TIMEOUT_MS) connection.abort(error)
      throw hasSymbol(error, 'ERR_PAYLOAD_TOO_LARGE') ? garbled(error) : MaepError.from(error, 'ERR_UNREACHABLE')
    }
  }
}

/** Gives undefined for a peer that has given up v1 for v2. */
async function exchangeHellos(connection: Connection, signal: AbortSignal): Promise<Buffer | undefined> {
  const stream = await connection.newStream([V1_HELLO_PROTOCOL, HELLO_PROTOCOL], { ...ANYWHERE, signal })
  if (stream.protocol === HELLO_PROTOCOL) return undefined
  const reply = await swap(stream, encodeHello(OUR_HELLO), signal)
  if (reply.length === 0) throw new Error('no reply')
  return reply
}

/** It reads while it writes, because a peer may refuse a request before it has read all of it. */
async function swap(stream: Stream, bytes: Buffer, signal: AbortSignal): Promise<Buffer> {
  try {
    stream.send(bytes)
    stream.close({ signal }).catch(() => {})
    return await readToEnd(stream, MAX_MESSAGE_BYTES, signal)
  } catch (error) {
    stream.abort(error as Error)
    throw error
  } finally {
    void hangUp(stream)
  }
}

function explainFailedHello(error: unknown, name: string): MaepError {
  if (hasSymbol(error, 'ERR_PAYLOAD_TOO_LARGE')) return garbled(error)
  if (error instanceof MaepError) return error
  if ((error as Error).name === 'UnsupportedProtocolError')
    return new MaepError('ERR_UNSUPPORTED_PROTOCOL', `${name} speaks neither MAEP v1 nor v2.`)
  // It cannot be told from a lost connection, so mail goes on waiting.
  return new MaepError(
    'ERR_UNREACHABLE',
    `${name} hung up at hello, which is how MAEP v1 turns a stranger away. Have it import your card.`,
    { data: { turned_away: true } },
  )
}

function understood<Value>(decode: () => Value): Value {
  try {
    return decode()
  } catch (error) {
    throw garbled(error)
  }
}

/** An answer that was cut off looks the same, so it is no verdict on the request. */
function garbled(error: unknown): MaepError {
  return new MaepError('ERR_UNREACHABLE', `Its answer is not MAEP v1. ${messageOf(error)}`)
}

function movedOn(): MaepError {
  return new MaepError('ERR_UNSUPPORTED_PROTOCOL', 'It is no longer spoken to in MAEP v1.')
}
