// The two ends of the UDP transport on a seeded network in virtual time, and a peer that says whatever a test wants.
import { SharedKey } from '../../../dist/transports/vkrpc/key.js'
import { MemoryBudget } from '../../../dist/transports/vkrpc/memory-budget.js'
import { toAddress } from '../../../dist/transports/vkrpc/udp/addresses.js'
import { ClientEnd } from '../../../dist/transports/vkrpc/udp/client-end.js'
import { readControl } from '../../../dist/transports/vkrpc/udp/control.js'
import { openDatagram, readDatagram } from '../../../dist/transports/vkrpc/udp/datagram.js'
import { UdpCounters } from '../../../dist/transports/vkrpc/udp/drops.js'
import { deriveKey, partialPid } from '../../../dist/transports/vkrpc/udp/identity.js'
import { IgeDecryptor } from '../../../dist/transports/vkrpc/udp/ige.js'
import { ServerEnd } from '../../../dist/transports/vkrpc/udp/server-end.js'
import { Session } from '../../../dist/transports/vkrpc/udp/session.js'
import { Dice } from '../../support/dice.js'
import { VirtualTime } from '../../support/virtual-time.js'

export const KEY = new SharedKey('a key for the UDP tests, 32 bytes or more')
export const TYPE = 0x11223344
export const SERVER_PORT = 2398
export const addressAt = (port) => toAddress('127.0.0.1', port)

export function pidAt(port, utime = 1_700_000_000) {
  const pid = partialPid(addressAt(port))
  pid.writeUInt16LE(77, 6)
  pid.writeUInt32LE(utime, 8)
  return pid
}

/** Keeps what a transport tells the RPC layer. With `onMessage(connection, type, body)` it can also answer. */
export class Recorder {
  connections = []
  messages = []
  reasons = []
  refusals = []

  constructor({
    clock,
    keys = [KEY],
    memoryBytes = 2 ** 27,
    maxMessageBytes,
    maxConnections = 100,
    onMessage,
    isStranger,
  }) {
    this.budget = new MemoryBudget(memoryBytes)
    this.context = {
      clock,
      budget: this.budget,
      maxMessageBytes: maxMessageBytes ?? memoryBytes / 2,
      maxConnections,
      key: keys[0],
      keys: () => keys,
      refused: ({ code }) => this.refusals.push(code),
      attach: (connection) => {
        this.connections.push(connection)
        return {
          isStranger,
          message: (type, body) => {
            this.messages.push({ type, body })
            onMessage?.(connection, type, body)
          },
          closed: ({ code }) => this.reasons.push(code),
        }
      },
    }
  }

  get texts() {
    return this.messages.map(({ body }) => body.toString())
  }
}

/** Deriving a key costs more than all else that a raw peer does. */
function remembering(make) {
  const made = new Map()
  return (pids) => {
    const name = `${pids.sender.toString('hex')} ${pids.receiver.toString('hex')} ${pids.generation} ${pids.byHash}`
    if (!made.has(name)) made.set(name, make(pids))
    return made.get(name)
  }
}

export const echo = (connection, type, body) => connection.send(type, [body])
export const say = (connection, text, type = TYPE) => connection.send(type, [Buffer.from(text)])

export class Network {
  time = new VirtualTime()
  /** Every datagram that was sent: {from, to, bytes}. */
  log = []
  /** Gives true for a datagram that is to be lost. */
  drops = () => false
  #receivers = new Map()
  #nextPort = 40_000

  /** `trouble` is the chance of loss, of duplication and of a delay that reorders, each by itself. */
  constructor({ seed = 1, trouble = 0, delayMs = 1 } = {}) {
    this.dice = new Dice(seed)
    this.trouble = trouble
    this.delayMs = delayMs
  }

  send(bytes, from, to) {
    const datagram = { from, to, bytes }
    this.log.push(datagram)
    const { dice, trouble } = this
    if (this.drops(datagram) || dice.chance(trouble)) return
    for (let copies = dice.chance(trouble) ? 2 : 1; copies > 0; copies--) {
      const delayMs = this.delayMs + (dice.chance(trouble) ? dice.between(1, 59) : 0)
      this.time.after(delayMs, () => this.#receivers.get(to)?.(bytes, from))
    }
  }

  /** It takes the place of whatever had that port. */
  server({ utime, port = SERVER_PORT, ...options } = {}) {
    return this.#start(port, utime, options, (socket, { context }) => new ServerEnd(socket, context))
  }

  client({ utime, port = this.#nextPort++, ...options } = {}) {
    const client = this.#start(port, utime, options, (socket, { context }) => {
      return new ClientEnd(socket, context, addressAt(SERVER_PORT), context.key, () => {})
    })
    client.connection = client.end.connection
    client.connection.start(client.context.attach)
    return client
  }

  /** Sends packets as they are given, and keeps those that it gets in `heard`, each with its `pids` and `control`. */
  rawPeer({ port = this.#nextPort++, utime, key = KEY } = {}) {
    const pid = pidAt(port, utime)
    const heard = []
    const decryptorFor = remembering((pids) => new IgeDecryptor(deriveKey(key.reveal(), pids)))
    const sessionFor = remembering(({ byHash, ...pids }) => {
      const session = new Session(key, pids)
      if (byHash) session.useHash()
      return session
    })
    this.#receivers.set(addressAt(port), (bytes) => {
      const sealed = readDatagram(bytes)
      const pids = sealed.pids ?? { sender: pidAt(SERVER_PORT), receiver: pid, generation: 0 }
      const packet = openDatagram(sealed, decryptorFor(pids).decrypt([sealed])[0])
      heard.push({ ...packet, pids: sealed.pids, control: packet.unreliable && readControl(packet.unreliable) })
    })
    const sendBytes = (bytes) => this.send(bytes, addressAt(port), addressAt(SERVER_PORT))
    const seal = (packet, { byHash, ...pids } = {}) => {
      const receiver = byHash ? pidAt(SERVER_PORT) : partialPid(addressAt(SERVER_PORT))
      return sessionFor({ byHash, sender: pid, receiver, generation: 0, ...pids }).seal(packet)
    }
    return { pid, heard, seal, sendBytes, send: (packet, pids) => sendBytes(seal(packet, pids)) }
  }

  #start(port, utime, options, makeEnd) {
    const clock = this.time.clock()
    const side = new Recorder({ clock, ...options })
    side.address = addressAt(port)
    side.counters = new UdpCounters()
    const send = (bytes, to) => this.send(bytes, side.address, to)
    side.end = makeEnd({ pid: pidAt(port, utime), counters: side.counters, send }, side)
    side.kill = () => {
      clock.halt()
      this.#receivers.delete(side.address)
    }
    this.#receivers.set(side.address, (bytes, from) => side.end.receive(bytes, from))
    return side
  }
}

/** A part whose bytes are a type and `text`. It is a whole message, unless `fields` say otherwise. */
export function part(number, offset, text, fields = {}) {
  const bytes = Buffer.concat([Buffer.from('44332211', 'hex'), Buffer.from(text)])
  return { number, offset, bytes, prevParts: 0, nextParts: 0, prevLength: 0, nextLength: 0, ...fields }
}
