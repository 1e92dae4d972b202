// A bare libp2p peer that speaks MAEP v2 by the reference implementation, and only to a node of its own test.
import '../../dist/runtime/polyfills.js'
import assert from 'node:assert/strict'
import { randomUUID } from 'node:crypto'
import { noise } from '@chainsafe/libp2p-noise'
import { yamux } from '@chainsafe/libp2p-yamux'
import { privateKeyFromRaw } from '@libp2p/crypto/keys'
import { tcp } from '@libp2p/tcp'
import { multiaddr } from '@multiformats/multiaddr'
import { createLibp2p } from 'libp2p'
import { defer } from './cleanup.js'
import { startNode } from './nodes.js'
import { framed, Party, Session, unb64, verifies, without } from './reference-maep.js'
import { eventually } from './waiting.js'

export const HELLO = '/maep/hello/2.0.0'
export const RPC = '/maep/rpc/2.0.0'
export const UNSIGNED = 'envelope.unsigned.v1'

export class WirePeer extends Party {
  sessions = new Map()

  /** A stranger that has the node's card. */
  static async start(node, { listen = [] } = {}) {
    const peer = new WirePeer()
    peer.nodeCard = (await node.exportCard()).payload
    peer.nodeKey = unb64(peer.nodeCard.identity_pub_ed25519)
    peer.network = await createLibp2p({
      privateKey: privateKeyFromRaw(Buffer.concat([peer.seed, peer.publicKey])),
      addresses: { listen },
      transports: [tcp()],
      connectionEncrypters: [noise()],
      streamMuxers: [yamux()],
      connectionMonitor: { enabled: false },
    })
    defer(() => {
      for (const connection of peer.network.getConnections()) connection.abort(new Error('the test is over'))
      return peer.network.stop()
    })
    return peer
  }

  async dial() {
    this.connection = await this.network.dial(multiaddr(this.nodeCard.addresses[0]), { force: true })
    return this.connection
  }

  /** On a new connection. `content` is changes to a plain hello, or the very text to send. */
  async hello(content) {
    const stream = await (await this.dial()).newStream(HELLO)
    const hello = { type: 'hello', protocol_min: 2, protocol_max: 2, capabilities: [UNSIGNED], ...content }
    const reply = readAll(stream)
    stream.send(Buffer.from(typeof content === 'string' ? content : JSON.stringify(hello)))
    await stream.close()
    return JSON.parse(await reply)
  }

  async openLink() {
    return new Link(this, await this.connection.newStream(RPC, { maxOutboundStreams: 1000 }))
  }

  beginSession(bundle = this.nodeCard.prekey_bundle) {
    this.session = Session.begin(this, this.nodeKey, bundle)
    this.sessions.set(this.session.id, this.session)
    return this.session
  }

  /** `payload` is a value, or the very plaintext. */
  seal(kind, payload, changes) {
    const plaintext = typeof payload === 'string' ? payload : JSON.stringify(payload)
    return (this.session ?? this.beginSession()).seal(this.heading(this.nodeCard.peer_id, kind, changes), plaintext)
  }

  event(body, changes) {
    return this.seal('event', { body }, changes)
  }

  /** The refusal of an envelope that the node sent. */
  refusalOf(envelope, code, message, more) {
    const refusal = { error: { code, message, data: { details: 'A test.' } }, msg_ids: [envelope.msg_id], ...more }
    return this.signed(this.heading(this.nodeCard.peer_id, 'ack', { session_id: envelope.session_id, refusal }))
  }

  /** Verifies an envelope from the node, and adds its `payload`. */
  read(envelope) {
    if (envelope.sig !== undefined || envelope.refusal) {
      assert.ok(verifies(this.nodeKey, 'maep-envelope-v2', without(envelope, 'sig'), envelope.sig), 'a bad signature')
    }
    if (envelope.refusal) return envelope
    this.session = this.sessions.get(envelope.session_id) ?? Session.accept(this, this.nodeKey, envelope.prekey)
    assert.equal(this.session.id, envelope.session_id)
    this.sessions.set(this.session.id, this.session)
    return { ...envelope, payload: JSON.parse(this.session.open(envelope)) }
  }
}

export async function readAll(stream) {
  const chunks = []
  for await (const chunk of stream) chunks.push(chunk.subarray())
  return Buffer.concat(chunks).toString()
}

/** One stream of frames. */
export class Link {
  received = []
  ended = false
  #buffered = Buffer.alloc(0)
  #taken = new Set()
  #failure

  constructor(peer, stream) {
    this.peer = peer
    this.stream = stream
    stream.addEventListener('message', ({ data }) => {
      try {
        this.#split(data.subarray())
      } catch (error) {
        this.#failure ??= error
      }
    })
    for (const name of ['remoteCloseWrite', 'close']) stream.addEventListener(name, () => (this.ended = true))
    if (stream.status !== 'open') this.ended = true
  }

  /** In one write. */
  send(...contents) {
    this.stream.send(Buffer.concat(contents.map(framed)))
  }

  /** The first envelope that matches and that no earlier `next` has given. */
  async next(matches) {
    const envelope = await eventually(() => {
      if (this.#failure) throw this.#failure
      const found = this.received.find((each) => !this.#taken.has(each) && matches(each))
      assert.ok(found || !this.ended, `the stream ended before ${matches}`)
      return found
    }, matches.toString())
    this.#taken.add(envelope)
    return envelope
  }

  /** Sends an envelope, and asserts that it is acknowledged. Gives the ack. */
  async accepted(envelope) {
    this.send(envelope)
    const answer = await this.next((each) => (each.refusal ?? each.payload).msg_ids?.includes(envelope.msg_id))
    assert.equal(answer.refusal, undefined, JSON.stringify(answer.refusal))
    return answer
  }

  /** Sends a frame, and asserts that it is refused with that error. Gives the refusal. */
  async refused(content, symbol, code) {
    this.send(content)
    const { refusal } = await this.next((each) => each.refusal || each.payload.msg_ids?.includes(content.msg_id))
    assert.deepEqual([refusal?.error.message, refusal?.error.code], [symbol, code], JSON.stringify(refusal))
    return refusal
  }

  /** Gives the plaintext of the response, which it acknowledges. */
  async call(method, params, id = randomUUID()) {
    this.send(this.peer.seal('rpc_request', { jsonrpc: '2.0', id, method, params }))
    const response = await this.next((each) => each.payload?.id === id)
    this.send(this.peer.seal('ack', { msg_ids: [response.msg_id] }))
    return response.payload
  }

  #split(chunk) {
    this.#buffered = Buffer.concat([this.#buffered, chunk])
    while (this.#buffered.length >= 4 && this.#buffered.length >= 4 + this.#buffered.readUInt32BE()) {
      const end = 4 + this.#buffered.readUInt32BE()
      this.received.push(this.peer.read(JSON.parse(this.#buffered.toString('utf8', 4, end))))
      this.#buffered = this.#buffered.subarray(end)
    }
  }
}

/** A peer that the node knows by `name`, before any connection. */
export async function contactOf(node, name = 'peer') {
  const peer = await WirePeer.start(node)
  await node.importCard(peer.card(), { name })
  return peer
}

/** A node, and a contact of it that has said hello and has a stream open. */
export async function linkedPeer({ hello, ...nodeOptions } = {}) {
  const node = await startNode(nodeOptions)
  const peer = await contactOf(node)
  const reply = await peer.hello(hello)
  assert.equal(reply.error, undefined)
  return { node, peer, reply, link: await peer.openLink() }
}
