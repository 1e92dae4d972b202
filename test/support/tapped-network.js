// Real nodes joined by a third-party transport whose frames a test can read, hold back and drop.
import { MaepError } from '../../dist/index.js'
import { AdjustableClock } from './adjustable-clock.js'
import { exchangeCards, startNode } from './nodes.js'
import { eventually } from './waiting.js'

export class TappedNetwork {
  /** Every frame that was sent, as `{envelope, pass()}`. */
  frames = []
  /** Frames that `hold` has kept back. One that is never passed is lost. */
  held = []
  hold = () => false
  #hosts = new Map()
  #links = new Set()

  /** The symbols of the refusals so far, each once. */
  get refusals() {
    return [...new Set(this.frames.flatMap(({ envelope }) => envelope.refusal?.error.message ?? []))]
  }

  /** Options for a node that has no other way to its peers. */
  nodeOptions() {
    let own
    const transport = {
      name: 'tapped',
      start: async (host) => void this.#hosts.set((own = host).identity.peerId, host),
      stop: async () => {
        this.#hosts.delete(own.identity.peerId)
        for (const link of this.#links) if (link.hosts.includes(own)) this.#cut(link)
      },
      reachability: () => ({}),
      reaches: () => true,
      dial: (peer, greeting) => this.#dial(own, peer.peerId, greeting),
    }
    return { listen: [], transports: [transport] }
  }

  /** Waits for `count` held frames, stops holding, and gives them. */
  async take(count) {
    await eventually(() => this.held.length >= count, `${count} held frames`)
    this.hold = () => false
    return this.held.splice(0)
  }

  async #dial(dialer, peerId, greeting) {
    const listener = this.#hosts.get(peerId)
    if (!listener) throw new MaepError('ERR_UNREACHABLE', 'It is not running.')
    const { reply, admission } = await listener.answerHello(dialer.identity.peerId, greeting.hello())
    const admissions = [await greeting.accept(reply), admission]
    const link = { hosts: [dialer, listener], sinks: [] }
    if (link.hosts.some((host) => this.#hosts.get(host.identity.peerId) !== host)) {
      throw new MaepError('ERR_UNREACHABLE', 'It stopped during hello.')
    }
    this.#links.add(link)
    link.sinks = admissions.map((each, side) =>
      each.attach({ send: (bytes) => this.#carry(link, 1 - side, bytes), close: () => this.#cut(link) }),
    )
  }

  #carry(link, side, bytes) {
    const pass = () => void setImmediate(() => this.#links.has(link) && link.sinks[side].receive(bytes))
    const frame = { envelope: JSON.parse(Buffer.from(bytes)), pass }
    this.frames.push(frame)
    if (this.hold(frame.envelope)) this.held.push(frame)
    else pass()
  }

  #cut(link) {
    if (this.#links.delete(link)) queueMicrotask(() => link.sinks.forEach((sink) => sink.closed()))
  }
}

/** Alice and bob on one tapped network and one clock. They hold each other's cards and have not spoken yet. */
export async function tappedPair(aliceOptions, bobOptions) {
  const [network, clock] = [new TappedNetwork(), new AdjustableClock()]
  const start = (options) => startNode({ ...network.nodeOptions(), clock, ...options })
  const [alice, bob] = await Promise.all([start(aliceOptions), start(bobOptions)])
  await exchangeCards(alice, bob)
  return { network, clock, alice, bob, start }
}
