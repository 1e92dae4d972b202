import { MaepError } from '../../dist/wire/errors.js'

/** How long a dial into a partition hangs, and how long a dead link looks alive. */
const SILENCE_MS = 10_000

/** `reordering` is the chance that a frame is held back for seconds, and lets any frame overtake another. */
export const CALM = { loss: 0, duplication: 0, reordering: 0, maxLatencyMs: 5 }

/** Carries frames between simulated nodes as badly as `weather` says. */
export class SimulatedNetwork {
  weather = CALM
  /** Hears of each frame that a node lets go of. */
  onFrame = () => {}
  #listeners = new Map()
  #links = new Set()
  #partitions = new Set()

  constructor(time, dice) {
    this.time = time
    this.dice = dice
  }

  /** The `Transport` of the process that has this clock. `vanish()` ends it without a goodbye. */
  transport(clock) {
    const self = { clock }
    const leave = (noticeMs) => {
      if (this.#listeners.get(self.peerId) === self) this.#listeners.delete(self.peerId)
      for (const link of this.#links) if (link.ends.some((end) => end.owner === self)) this.#cut(link, noticeMs)
    }
    return {
      name: 'simulated',
      endToEnd: true,
      start: async (host) => {
        Object.assign(self, { host, peerId: host.identity.peerId })
        this.#listeners.set(self.peerId, self)
      },
      stop: async () => leave(0),
      vanish: () => leave(this.dice.pick([0, SILENCE_MS])),
      reachability: () => ({ addresses: [`/memory/1/p2p/${self.peerId}`] }),
      reaches: () => true,
      dial: (peer, greeting) => this.#dial(self, peer.peerId, greeting),
    }
  }

  partition(first, second) {
    this.#partitions.add(pairOf(first, second))
    for (const link of this.#links) if (link.pair === pairOf(first, second)) this.#cut(link, SILENCE_MS)
  }

  mend(first, second) {
    this.#partitions.delete(pairOf(first, second))
  }

  async #dial(dialer, peerId, greeting) {
    const pair = pairOf(dialer.peerId, peerId)
    const wait = (delayMs) => new Promise((resolve) => dialer.clock.after(delayMs, resolve))
    const travel = async (listener) => {
      await wait(this.#latency())
      const lost = this.#partitions.has(pair) || this.dice.chance(this.weather.loss)
      if (lost) await wait(SILENCE_MS)
      if (lost || !listener || this.#listeners.get(peerId) !== listener) {
        throw new MaepError('ERR_UNREACHABLE', lost ? 'The dial timed out.' : 'The connection was refused.')
      }
    }
    const listener = this.#listeners.get(peerId)
    const hello = greeting.hello()
    await travel(listener)
    const { reply, admission } = await listener.host.answerHello(dialer.peerId, hello)
    await travel(listener)
    const ours = await greeting.accept(reply)
    const link = { pair, ends: [dialer, listener].map((owner) => ({ owner, arrivals: [], lastArrivalAt: 0 })) }
    this.#links.add(link)
    this.#attach(link, 0, ours)
    if (admission && this.#listeners.get(peerId) === listener) this.#attach(link, 1, admission)
    else this.#cut(link, 0)
  }

  #attach(link, side, admission) {
    const [near, far] = [link.ends[side], link.ends[1 - side]]
    near.sink = admission.attach({
      send: (frame) => {
        this.onFrame(near.owner.peerId, frame)
        if (!this.#links.has(link) || this.dice.chance(this.weather.loss)) return
        do this.#carry(frame, far)
        while (this.dice.chance(this.weather.duplication))
      },
      close: () => this.#cut(link, 0),
    })
  }

  #carry(frame, end) {
    const { reordering } = this.weather
    let arrival = this.time.now + this.#latency()
    if (reordering === 0) arrival = end.lastArrivalAt = Math.max(arrival, end.lastArrivalAt)
    else if (this.dice.chance(reordering)) arrival += this.dice.between(0, 8000)
    end.owner.clock.after(arrival - this.time.now, () => {
      end.arrivals.push(frame)
      if (end.arrivals.length === 1) void this.#read(end)
    })
  }

  async #read({ arrivals, sink }) {
    for (; arrivals.length > 0; arrivals.shift()) await sink?.receive(arrivals[0])
  }

  /** Nothing more gets in, and each end finds out by itself. */
  #cut(link, noticeMs) {
    if (!this.#links.delete(link)) return
    for (const end of link.ends) end.owner.clock.after(noticeMs + this.#latency(), () => end.sink?.closed())
  }

  #latency() {
    return this.dice.between(1, this.weather.maxLatencyMs)
  }
}

function pairOf(first, second) {
  return [first, second].sort().join(' ')
}
