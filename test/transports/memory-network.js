// A carrier whose pipes are function calls, so that a test can watch, drop, repeat and cut what passes.
import { carrier } from 'maepd/contract'

export class MemoryNetwork {
  /** Each packet that was sent: `{ pipe, fromDialer, packet }`. */
  log = []
  /** The routes that were dialled. */
  dials = []
  /** Gives the packets that arrive in place of one that was sent. */
  meddle = (packet) => [packet]
  #isUp = true
  #listeners = new Map()
  #hangUps = new Set()

  constructor(name = 'mem', options = {}) {
    this.name = name
    this.options = options
  }

  /** A node's adapter, which listens at `place`. `pipes` overrides any part of it. */
  adapter(place, pipes = {}) {
    const route = `${this.name}://${place}`
    return carrier({
      name: this.name,
      schemes: [this.name],
      maxPacketBytes: 1000,
      start: (host) => void this.#listeners.set(route, host),
      stop: () => void this.#listeners.delete(route),
      routes: () => [route],
      open: (target, sink) => this.open(target, sink),
      ...this.options,
      ...pipes,
    })
  }

  open(route, dialerSink) {
    const pipe = this.dials.push(route)
    const host = this.#listeners.get(route)
    if (!host || !this.#isUp) throw new Error('nobody is there')
    const close = () => this.#hangUps.delete(close) && setImmediate(() => (dialerSink.closed(), listenerSink.closed()))
    const send = (fromDialer) => (packet) => {
      if (!this.#hangUps.has(close)) return
      this.log.push({ pipe, fromDialer, packet })
      for (const each of this.meddle(packet, fromDialer))
        setImmediate(() => (fromDialer ? listenerSink : dialerSink).receive(each))
    }
    this.#hangUps.add(close)
    const listenerSink = host.accept({ send: send(false), close })
    return { send: send(true), close }
  }

  cut() {
    this.#isUp = false
    for (const hangUp of this.#hangUps) hangUp()
  }

  mend() {
    this.#isUp = true
  }
}
