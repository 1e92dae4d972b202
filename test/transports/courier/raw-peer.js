// The wire format written a second time, with node:crypto and none of the product's code.
import assert from 'node:assert/strict'
import { createPrivateKey, createPublicKey, randomBytes, sign, verify } from 'node:crypto'
import { createSocket } from 'node:dgram'
import { once } from 'node:events'
import { defer } from '../../support/cleanup.js'

const PKCS8_PREFIX = Buffer.from('302e020100300506032b657004220420', 'hex')
const NOTHING = Buffer.alloc(0)

export function rawKey(seed = randomBytes(32)) {
  const secret = createPrivateKey({ key: Buffer.concat([PKCS8_PREFIX, seed]), format: 'der', type: 'pkcs8' })
  const publicKey = Buffer.from(secret.export({ format: 'jwk' }).x, 'base64url')
  return { seed, publicKey, sign: (message) => sign(null, message, secret) }
}

export function rawDatagram(key, timestamp, recipient, command, payload = NOTHING) {
  const uint64 = (value) => Buffer.from(BigInt(value).toString(16).padStart(16, '0'), 'hex')
  const signed = Buffer.concat([uint64(timestamp), key.publicKey, recipient, uint64(command), payload])
  return Buffer.concat([key.sign(signed), signed])
}

function read(bytes) {
  const sender = bytes.subarray(72, 104)
  const key = createPublicKey({ key: { kty: 'OKP', crv: 'Ed25519', x: sender.toString('base64url') }, format: 'jwk' })
  assert.ok(bytes.length <= 508 && verify(null, bytes.subarray(64), key, bytes.subarray(0, 64)))
  const command = Number(bytes.readBigUInt64BE(136))
  return { bytes, sender, recipient: bytes.subarray(104, 136), command, payload: bytes.subarray(144) }
}

/** The payload of a 103 whose S1 has a number of zero bits that `isWanted` accepts. */
export function rawProof(key, challenge, isWanted = (bits) => bits >= 4) {
  for (;;) {
    const s2 = randomBytes(8)
    const s1 = key.sign(Buffer.concat([challenge.bytes, s2]))
    if (isWanted(Math.clz32(s1.readUInt32BE()))) return Buffer.concat([challenge.bytes.subarray(0, 64), s1, s2])
  }
}

/** One socket with one key, which sends only to the courier that it is given. */
export class RawPeer {
  #heard = []
  #lastTimestamp = 0

  static async open(courier, { key = rawKey(), address = '127.0.0.1' } = {}) {
    const peer = Object.assign(new RawPeer(), { courier, key, publicKey: key.publicKey, socket: createSocket('udp4') })
    peer.socket.on('message', (bytes) => peer.#heard.push(bytes))
    await once(peer.socket.bind(0, address), 'listening')
    defer(() => peer.socket.close())
    return peer
  }

  static async member(courier, options) {
    const peer = await RawPeer.open(courier, options)
    const challenge = await peer.ask(peer.command(0x106, randomBytes(64)), 0x406)
    await peer.ask(peer.command(0x103, rawProof(peer.key, challenge)), 0x206)
    return peer
  }

  get now() {
    return this.courier.clock?.now() ?? Date.now()
  }

  /** Each is newer than the one before. */
  make(recipient, command, payload) {
    this.#lastTimestamp = Math.max(this.now, this.#lastTimestamp + 1)
    return rawDatagram(this.key, this.#lastTimestamp, recipient, command, payload)
  }

  command(command, payload) {
    return this.make(this.courier.publicKey, command, payload)
  }

  mail(to, text = '') {
    return this.make(to.publicKey, 0x102, Buffer.from(text))
  }

  send(bytes) {
    this.socket.send(bytes, this.courier.port, '127.0.0.1')
  }

  /** The next datagram, which must have this command. */
  async next(command) {
    if (this.#heard.length === 0) await once(this.socket, 'message')
    const datagram = read(this.#heard.shift())
    assert.equal(datagram.command.toString(16), command.toString(16))
    return datagram
  }

  ask(bytes, command) {
    this.send(bytes)
    return this.next(command)
  }

  /** Everything that has come by the time that the courier answers mail for nobody. */
  async drain() {
    const probe = rawDatagram(rawKey(), this.now, randomBytes(32), 0x102, Buffer.alloc(64))
    this.send(probe)
    const isAnswer = (bytes) => bytes.subarray(144).equals(probe.subarray(0, 64))
    while (!this.#heard.some(isAnswer)) await once(this.socket, 'message')
    return this.#heard
      .splice(0)
      .filter((bytes) => !isAnswer(bytes))
      .map(read)
  }

  /** Asserts that the courier counts these bytes under `reason`, and says nothing. */
  async isDropped(bytes, reason) {
    const before = this.courier.counts().dropped
    this.send(bytes)
    assert.deepEqual(await this.drain(), [])
    assert.deepEqual(this.courier.counts().dropped, { ...before, [reason]: before[reason] + 1 })
  }
}
