// MAEP v1, for contacts whose card and hellos offer nothing newer. It stands on the node's own libp2p.
import type { Connection, Stream } from '@libp2p/interface'
import type { NativeLetter, NativeOutcome } from '../../delivery/native.js'
import { backoffMs, MIN_BACKOFF_MS } from '../../delivery/retry.js'
import { hasSymbol, isRecord, MaepError } from '../../wire/errors.js'
import type { Outcome } from '../../wire/payload.js'
import { PUSH_METHOD, PUSHES_PER_MINUTE, writePush } from '../../wire/push.js'
import { within } from '../libp2p/streams.js'
import type { V1Parts } from '../libp2p/v1-gate.js'
import { Client, type EncodedRequest } from './client.js'
import { Connections } from './connections.js'
import { Conversations } from './conversations.js'
import { encodeRequest } from './messages.js'
import { PushWindow } from './push-window.js'
import { Server } from './server.js'
import { Versions } from './versions.js'

export class V1Adapter {
  readonly versions: Versions
  private readonly conversations: Conversations
  private readonly pushes: PushWindow
  private readonly client: Client
  private readonly server: Server

  constructor(private readonly parts: V1Parts) {
    this.versions = new Versions(parts)
    this.conversations = new Conversations(parts.conversations, parts.runtime)
    // On disk, because the peer's count outlasts our restart.
    this.pushes = new PushWindow(parts.runtime, {
      get: (peerId) => parts.pushTimes.get(peerId),
      set: (peerId, times) => parts.pushTimes.put(peerId, times),
    })
    const { versions, conversations } = this
    const shared = { ...parts, versions, conversations, connections: new Connections(parts) }
    this.client = new Client(shared)
    this.server = new Server(shared)
  }

  answer(stream: Stream, connection: Connection): Promise<void> {
    return this.server.answer(stream, connection)
  }

  /** One try. The push's idempotency key is the message's id, so any number of them deliver it once. */
  async send(peerId: string, letter: NativeLetter, signal: AbortSignal): Promise<NativeOutcome> {
    const { params, sessionId } = writePush(letter, this.conversations.sessionWith(peerId))
    const request = this.encode(PUSH_METHOD, params)
    const connection = await this.client.reach(peerId)
    signal.throwIfAborted()
    const result = await this.paced(peerId, async () => {
      this.conversations.noteUse(peerId, sessionId)
      await letter.leaving()
      return this.client.request(connection, request, signal)
    })
    if (isRecord(result) && result.accepted === true) return 'delivered'
    throw new MaepError('ERR_HANDLER_FAILED', 'The peer answered the push without accepting it.')
  }

  /** It waits for a peer that is away, as a v2 call does. A request that has left is not sent again. */
  async call(
    peerId: string,
    { method, params, timeoutMs }: { method: string; params: unknown; timeoutMs: number },
    signal: AbortSignal,
  ): Promise<unknown> {
    const request = this.encode(method, params)
    const connection = await this.awaitPeer(peerId, timeoutMs, signal)
    const ask = (): Promise<Outcome> => this.client.request(connection, request, signal)
    return method === PUSH_METHOD ? this.paced(peerId, ask) : resultOf(await ask())
  }

  async probe(peerId: string, signal: AbortSignal): Promise<string> {
    resultOf(await this.client.request(await this.client.reach(peerId), this.encode('agent.ping', {}), signal))
    return 'It answered a hello and a ping in MAEP v1.'
  }

  private encode(method: string, params: unknown): EncodedRequest {
    const id = this.parts.runtime.newId()
    return { id, bytes: encodeRequest({ id, method, params }) }
  }

  private assertRoomForPush(peerId: string): void {
    const waitMs = this.pushes.waitMs(peerId)
    if (waitMs === 0) return
    throw new MaepError(
      'ERR_RATE_LIMITED',
      `MAEP v1 allows ${PUSHES_PER_MINUTE} pushes a minute, and they are used up.`,
      {
        data: { retry_after_ms: waitMs },
      },
    )
  }

  /** A push counts from before it leaves, in case we crash, and then from its answer, by when the peer has counted it. */
  private async paced(peerId: string, push: () => Promise<Outcome>): Promise<unknown> {
    this.assertRoomForPush(peerId)
    const countedAt = this.pushes.count(peerId)
    try {
      return resultOf(await push())
    } finally {
      this.pushes.count(peerId, countedAt)
    }
  }

  /** It gives up just short of the time-out, so that the caller gets the reason and not merely the time. */
  private async awaitPeer(peerId: string, timeoutMs: number, signal: AbortSignal): Promise<Connection> {
    const { runtime } = this.parts
    const deadline = runtime.now() + timeoutMs
    for (let failures = 1; ; failures++) {
      try {
        const connection = await this.client.reach(peerId)
        this.parts.peerAppeared(peerId)
        return connection
      } catch (error) {
        const isAway =
          hasSymbol(error, 'ERR_TIMEOUT') || (hasSymbol(error, 'ERR_UNREACHABLE') && !error.data.turned_away)
        const leftMs = deadline - runtime.now()
        if (!isAway || leftMs < MIN_BACKOFF_MS || !this.versions.allows(peerId)) throw error
        await within(runtime, leftMs, () => runtime.sleep(Math.min(backoffMs(failures), leftMs / 2)), { signal })
      }
    }
  }
}

function resultOf(outcome: Outcome): unknown {
  if ('error' in outcome) throw outcome.error
  return outcome.result
}
