// Servers and clients on loopback, and a raw peer that shares no code with src/ and can break any rule.
import assert from 'node:assert/strict'
import { createCipheriv, createDecipheriv, createHash } from 'node:crypto'
import { once } from 'node:events'
import { connect, createServer } from 'node:net'
import { crc32 } from 'node:zlib'
import { RpcClient, RpcServer } from 'maepd/vkrpc'
import { defer } from '../../support/cleanup.js'
import { eventually } from '../../support/waiting.js'

export const KEY = 'test-key-0123456789-0123456789-0123'
export const OTHER_KEY = 'else-key-0123456789-0123456789-0123'
export const TCP = 'vkrpc://127.0.0.1:0'
export const UDP = 'vkrpc+udp://127.0.0.1:0'
export const PING = Buffer.from('\x78\x56\x34\x12ping', 'latin1')
export const Type = {
  nonce: 0x7acb87aa,
  handshake: 0x7682eef5,
  ping: 0x5730a2df,
  pong: 0x8430eaa7,
  request: 0x2374df3d,
  result: 0x63aeda4e,
  error: 0x7ae432f5,
  cancel: 0x193f1b22,
  serverWantsFin: 0xa8ddbc46,
  clientWantsFin: 0x0b73429e,
}

/** An echo server unless told otherwise, with `url`, `port` and the `errors` that it has reported. */
export async function startServer({ at = TCP, ...options } = {}) {
  const errors = []
  const onError = (error) => errors.push(error)
  const server = new RpcServer({ keys: [KEY], handler: ({ body }) => body, onError, ...options })
  defer(() => server.close())
  return Object.assign(server, { errors }, await server.listen(at))
}

/** A server whose requests pile up in `held` until the test calls their `answer`. */
export async function startHoldingServer({ prepare, ...options } = {}) {
  const held = []
  const handler = (request) => {
    prepare?.(request)
    return new Promise((answer) => held.push(Object.assign(request, { answer })))
  }
  const holding = (count) => eventually(() => held.length >= count && held, `${count} requests`)
  return Object.assign(await startServer({ handler, ...options }), { held, holding })
}

export function clientOf({ url }, options) {
  const client = new RpcClient(url, { key: KEY, ...options })
  defer(() => client.close())
  return client
}

/** Gives what a call rejects with, and keeps it from counting as unhandled meanwhile. */
export const failureOf = (call) => call.then(assert.fail, (error) => error)

/** Numbers as 32-bit words, bigints as 64-bit ones, and bytes as they are. */
export function bytes(...fields) {
  const encode = (field) => {
    if (typeof field === 'number') return Buffer.from(Uint32Array.of(field).buffer)
    return Buffer.from(typeof field === 'bigint' ? BigInt64Array.of(field).buffer : field)
  }
  return Buffer.concat(fields.map(encode))
}

export function frame(seq, type, body) {
  const start = bytes(body.length + 16, seq, type, body)
  return bytes(start, crc32(start))
}

export const now = () => Math.floor(Date.now() / 1000)

export function nonce({ encryption = 0, version = 1, time = now(), point = '' } = {}) {
  return bytes(KEY.slice(0, 4), encryption | (version << 8), time, Buffer.alloc(16, 7), point)
}

/** It never asks for CRC-32C, and encrypts only at version 1. */
export class RawPeer {
  seq = -2
  isClosed = false
  #input = Buffer.alloc(0)

  constructor(socket) {
    this.socket = socket.setNoDelay().on('error', () => {})
    socket.on('data', (chunk) => (this.#input = bytes(this.#input, this.decipher?.update(chunk) ?? chunk)))
    socket.on('close', () => (this.isClosed = true))
    defer(() => socket.destroy())
  }

  static async connect({ port, path }) {
    const peer = new RawPeer(connect({ port, path, host: '127.0.0.1' }))
    await once(peer.socket, 'connect')
    return peer
  }

  /** Connected, and past the handshake. */
  static async greeted(server, options) {
    const peer = await RawPeer.connect(server)
    const own = nonce(options)
    peer.send(Type.nonce, own)
    const { body: theirs } = await peer.next()
    if (options?.encryption) peer.#encrypt(own, theirs, 'CLIENT', 'SERVER')
    peer.send(Type.handshake, Buffer.alloc(28))
    await peer.next()
    return peer
  }

  /** A place for one client to connect to. `accepted()` gives the raw peer there, and `greeted()` does the handshake too. */
  static async listen() {
    const server = createServer().listen(0, '127.0.0.1')
    defer(() => void server.close())
    await once(server, 'listening')
    const first = once(server, 'connection').then(([socket]) => new RawPeer(socket))
    const greeted = async (options) => {
      const peer = await first
      const [{ body: theirs }, own] = [await peer.next(), nonce(options)]
      peer.send(Type.nonce, own)
      if (options?.encryption) peer.#encrypt(theirs, own, 'SERVER', 'CLIENT')
      await peer.next()
      peer.send(Type.handshake, Buffer.alloc(28))
      return peer
    }
    return { url: `vkrpc://127.0.0.1:${server.address().port}`, accepted: () => first, greeted }
  }

  send(type, ...fields) {
    const packet = frame(this.seq++, type, bytes(...fields))
    this.write(this.cipher ? bytes(packet, Buffer.alloc(-packet.length & 3)) : packet)
  }

  /** Under encryption, it completes the last block. */
  write(plain) {
    const fillers = this.cipher ? Array((-plain.length & 15) >> 2).fill(4) : []
    this.socket.write(this.cipher?.update(bytes(plain, ...fillers)) ?? plain)
  }

  async next() {
    const take = () => {
      while (this.#input.length >= 4 && this.#input.readUInt32LE() === 4) this.#input = this.#input.subarray(4)
      const input = this.#input
      const length = input.length >= 4 ? input.readUInt32LE() : Infinity
      if (input.length < length) return undefined
      this.#input = input.subarray(this.decipher ? length + (-length & 3) : length)
      return { type: input.readUInt32LE(8), body: input.subarray(12, length - 4) }
    }
    for (let packet; ; await once(this.socket, 'data')) if ((packet = take())) return packet
  }

  /** The code of the error that comes next. */
  async nextErrorCode() {
    const { type, body } = await this.next()
    assert.deepEqual([type, body.readUInt32LE(8)], [Type.result, Type.error])
    return body.readInt32LE(20)
  }

  closed() {
    return this.isClosed || new Promise((resolve) => this.socket.once('close', resolve))
  }

  #encrypt(client, server, own, other) {
    const nonces = bytes(server.subarray(12, 28), client.subarray(12, 28))
    const keysOf = (label) => {
      const times = bytes(client.subarray(8, 12), server.subarray(8, 12))
      const seed = bytes(nonces, times, '\0\0', label, '\0\0\0\0\0\0', KEY, nonces)
      const hash = (name, from) => createHash(name).update(seed.subarray(from)).digest()
      return ['aes-256-cbc', bytes(hash('md5', 1).subarray(0, 12), hash('sha1', 0)), hash('md5', 2)]
    }
    this.cipher = createCipheriv(...keysOf(own)).setAutoPadding(false)
    this.decipher = createDecipheriv(...keysOf(other)).setAutoPadding(false)
  }
}
