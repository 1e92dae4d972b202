// A MAEP v1 agent on bare js-libp2p. It shares no code with src/, and has the habits of the Go implementation.
import '../../../dist/runtime/polyfills.js'
import { randomUUID } from 'node:crypto'
import { noise } from '@chainsafe/libp2p-noise'
import { yamux } from '@chainsafe/libp2p-yamux'
import { privateKeyFromRaw } from '@libp2p/crypto/keys'
import { tcp } from '@libp2p/tcp'
import { multiaddr } from '@multiformats/multiaddr'
import { createLibp2p } from 'libp2p'
import { AdjustableClock } from '../../support/adjustable-clock.js'
import { defer } from '../../support/cleanup.js'
import { LOOPBACK, startNode } from '../../support/nodes.js'
import { b64, unb64 } from '../../support/reference-maep.js'
import { readAll, WirePeer } from '../../support/wire-peer.js'

export const HELLO_V1 = '/maep/hello/1.0.0'
export const RPC_V1 = '/maep/rpc/1.0.0'
export const SESSION = '019a0000-0000-7000-8000-000000000001'
export const NOTE = { message_id: 'm1', text: 'hi', sent_at: '2026-01-01T00:00:00Z' }

const ANYWHERE = { runOnLimitedConnection: true }
const METHODS = ['agent.ping', 'agent.capabilities.get', 'agent.data.push']
const DIALOGUE_TOPICS = ['chat.message', 'dm.checkin.v1', 'dm.reply.v1', 'share.proactive.v1']
const PAYLOAD_FIELDS = ['message_id', 'text', 'sent_at', 'session_id', 'reply_to']
const UUID_V7 = /^[0-9a-f]{8}-[0-9a-f]{4}-7[0-9a-f]{3}-[0-9a-f]{4}-[0-9a-f]{12}$/
const HELLO_LASTS_MS = 10 * 60_000

export function pushOf(changes, payload = NOTE) {
  const text = typeof payload === 'string' ? payload : JSON.stringify(payload)
  const params = { topic: 'notes', content_type: 'application/json', payload_base64: b64(Buffer.from(text)) }
  return { ...params, idempotency_key: randomUUID(), ...changes }
}

export const failure = (code, message, details = 'A test.') => ({ error: { code, message, data: { details } } })

/** With a WirePeer's skills too, for when it moves up to v2. */
export class V1Peer extends WirePeer {
  /** What it has stored: `{topic, key, payload}`. */
  inbox = []
  /** The payloads that got past its inbox to the agent. */
  heard = []
  requests = []
  hellos = []
  knowsNode = true
  protocolMax = 1
  /** May give an outcome in place of the real one, text for the whole answer, or a promise of either. */
  intercept = (request, serve) => serve()
  #greetedAt = -Infinity
  #pushes = { minute: 0, count: 0 }

  constructor(clock = Date) {
    super()
    this.clock = clock
  }

  /** Again after `stop`, on the same port, and with its hello and its count of pushes forgotten. */
  async start({ listen = [this.address?.split('/p2p/')[0] ?? LOOPBACK], transports = [], services } = {}) {
    this.#greetedAt = -Infinity
    this.#pushes.count = 0
    this.network = await createLibp2p({
      privateKey: privateKeyFromRaw(Buffer.concat([this.seed, this.publicKey])),
      addresses: { listen },
      transports: [tcp(), ...transports],
      connectionEncrypters: [noise()],
      streamMuxers: [yamux()],
      connectionMonitor: { enabled: false },
      connectionManager: { inboundConnectionThreshold: 100 },
      services,
    })
    await this.network.handle(HELLO_V1, (stream, connection) => this.#answerHello(stream, connection), ANYWHERE)
    await this.network.handle(RPC_V1, (stream, connection) => this.#answerRequest(stream, connection), ANYWHERE)
    this.address ??= this.network.getMultiaddrs()[0]?.toString()
    defer(() => this.stop())
    return this
  }

  async stop() {
    this.hangUp()
    await this.network.stop()
  }

  hangUp() {
    for (const connection of this.network.getConnections()) connection.abort(new Error('hung up'))
  }

  /** As Go writes one: QUIC first, times in nanoseconds, and no prekeys. */
  v1Card(changes) {
    return this.card({
      addresses: [`/ip4/127.0.0.1/udp/4001/quic-v1/p2p/${this.peerId}`, ...(this.address ? [this.address] : [])],
      max_supported_protocol: 1,
      issued_at: '2025-12-01T00:00:00.549305889Z',
      prekey_bundle: undefined,
      ...changes,
    })
  }

  async importCardOf(node) {
    this.nodeCard = (await node.exportCard()).payload
    this.nodeKey = unb64(this.nodeCard.identity_pub_ed25519)
  }

  /** Writes, half-closes and gives the parsed answer, or undefined if there is none. Any open connection will do. */
  async exchange(protocol, content) {
    const { peer_id: nodeId, addresses } = this.nodeCard
    const open = this.network
      .getConnections()
      .find(({ remotePeer, status }) => String(remotePeer) === nodeId && status === 'open')
    this.connection = open ?? (await this.network.dial(multiaddr(addresses[0])))
    try {
      const stream = await this.connection.newStream(protocol, ANYWHERE)
      const answer = readAll(stream).catch(() => '')
      stream.send(Buffer.from(typeof content === 'string' ? content : JSON.stringify(content)))
      await stream.close()
      return JSON.parse((await answer) || 'null') ?? undefined
    } catch (error) {
      if (error.name === 'UnsupportedProtocolError') throw error
      return undefined
    }
  }

  async sayHello(changes) {
    const reply = await this.exchange(HELLO_V1, { ...this.#ownHello(), ...changes })
    if (reply) this.#greetedAt = this.clock.now()
    return reply
  }

  ask(method, params = {}) {
    return this.exchange(RPC_V1, { jsonrpc: '2.0', id: `req_${randomUUID()}`, method, params })
  }

  push(changes, payload) {
    return this.ask('agent.data.push', pushOf(changes, payload))
  }

  #ownHello() {
    return { type: 'hello', protocol_min: 1, protocol_max: this.protocolMax, capabilities: ['rpc.data.push.v1'] }
  }

  async #answerHello(stream, connection) {
    if (!this.knowsNode) return connection.abort(new Error('a stranger'))
    this.hellos.push(JSON.parse(await readAll(stream)))
    this.#greetedAt = this.clock.now()
    stream.send(Buffer.from(JSON.stringify(this.#ownHello())))
    await stream.close()
  }

  async #answerRequest(stream) {
    const request = JSON.parse(await readAll(stream))
    this.requests.push(request)
    const outcome = await this.intercept(request, () => this.#serve(request))
    const answer =
      typeof outcome === 'string' ? outcome : JSON.stringify({ jsonrpc: '2.0', id: request.id, ...outcome })
    if (answer) stream.send(Buffer.from(answer))
    await stream.close()
  }

  #serve({ method, params }) {
    if (this.clock.now() - this.#greetedAt > HELLO_LASTS_MS) return failure(-32007, 'ERR_UNSUPPORTED_PROTOCOL')
    if (!METHODS.includes(method)) return failure(-32004, 'ERR_METHOD_NOT_ALLOWED', `method=${method}`)
    if (method === 'agent.ping') return { result: { ok: true, ts: '2026-01-01T00:00:00Z' } }
    if (method === 'agent.data.push') return this.#acceptPush(params)
    return {
      result: { protocol_min: 1, protocol_max: 1, capabilities: ['rpc.data.push.v1'], allowed_methods: METHODS },
    }
  }

  #acceptPush({ topic, content_type: type, payload_base64: encoded, idempotency_key: key }) {
    const minute = Math.floor(this.clock.now() / 60_000)
    if (minute !== this.#pushes.minute) this.#pushes = { minute, count: 0 }
    if (++this.#pushes.count > 120) return failure(-32006, 'ERR_RATE_LIMITED', 'peer exceeded rate limit: 120/min')
    const bytes = unb64(encoded)
    if (bytes.length > 128 * 1024) return failure(-32005, 'ERR_PAYLOAD_TOO_LARGE')
    const payload = JSON.parse(bytes)
    const isValid =
      type === 'application/json' &&
      [topic, key, payload.message_id, payload.text].every((text) => text?.trim()) &&
      Date.parse(payload.sent_at) > 0 &&
      (payload.session_id ? UUID_V7.test(payload.session_id) : !DIALOGUE_TOPICS.includes(topic.toLowerCase()))
    if (!isValid) return failure(-32602, 'ERR_INVALID_PARAMS')
    const deduped = this.inbox.some((each) => each.topic === topic && each.key === key)
    if (!deduped) this.inbox.push({ topic, key, payload })
    const isTidy = Object.entries(payload).every(
      ([name, text]) => PAYLOAD_FIELDS.includes(name) && text === text.trim(),
    )
    if (!deduped && isTidy && DIALOGUE_TOPICS.includes(topic)) this.heard.push(payload)
    return { result: { accepted: true, deduped } }
  }
}

/** A node and a v1 agent that it calls `morph`, with each other's cards and one clock, before any connection. */
export async function nodeAndAgent({ card, ...options } = {}) {
  const clock = new AdjustableClock()
  const [node, agent] = await Promise.all([startNode({ clock, ...options }), new V1Peer(clock).start()])
  await node.importCard(agent.v1Card(card?.(agent)), { name: 'morph' })
  await agent.importCardOf(node)
  return { node, agent, clock }
}
