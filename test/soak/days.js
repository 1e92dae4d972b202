// One day in the life of the hub, and the ledger that says whether each message arrived once.
import assert from 'node:assert/strict'
import { rmSync } from 'node:fs'
import { LOOPBACK } from '../support/nodes.js'
import { eventually } from '../support/waiting.js'
import { Peer } from './peer.js'

const MESSAGES_EACH_WAY = 16
const CALLS_EACH_WAY = 4
/** Well within a message's TTL. */
const MAX_DAYS_AWAY = 3
const SETTLE_LIMIT_MS = 120_000
const PADDING = 'x'.repeat(256)

export class Days {
  arrived = 0
  calls = 0
  vias = new Set()
  /** By the name of the recipient, the ids that it has still to get. */
  #owed = new Map()
  #lastId = 0
  #backOn = new Map()

  constructor(world, dice) {
    this.world = world
    this.dice = dice
  }

  async live(day, { everyoneHome }) {
    const { hub, peers } = this.world
    for (const peer of peers) {
      if (!peer.node && (everyoneHome || this.#backOn.get(peer) <= day)) await peer.arrive()
      else if (peer.node && !everyoneHome && this.dice.chance(0.2)) {
        await peer.leave()
        this.#backOn.set(peer, day + this.dice.between(1, MAX_DAYS_AWAY))
      }
    }
    await Promise.all([
      ...peers.map((peer) => this.#talk(peer)),
      this.#talkNatively(),
      this.#talkV1(day),
      this.#chat(),
      this.#host(),
    ])
    const present = [{ name: 'hub', node: hub }, ...peers.filter(({ node }) => node)]
    const settled = async () => (await Promise.all(present.map((each) => this.#collect(each)))).every(Boolean)
    await eventually(settled, `the mail of day ${day}`, SETTLE_LIMIT_MS).catch((error) => {
      const counts = present.map(({ name }) => `${name} ${this.#owed.get(name)?.size ?? 0}`)
      assert.fail(`${error.message}. Still owed: ${counts.join(', ')}`)
    })
  }

  async foundGroup() {
    const { hub, peers } = this.world
    this.members = peers.slice(0, 3)
    this.group = (await hub.request('group.create', { name: 'soak' })).group_id
    for (const { name, node } of this.members) {
      await hub.request('group.add', { group: this.group, peer: name })
      await eventually(async () => (await node.request('group.list')).groups.length > 0, `${name} in the group`)
    }
  }

  #bodyFor(...recipients) {
    const id = ++this.#lastId
    for (const name of recipients) this.#owed.set(name, (this.#owed.get(name) ?? new Set()).add(id))
    return { id, text: PADDING }
  }

  async #talk({ name, node }) {
    const { hub } = this.world
    const times = (count, work) => Promise.all(Array.from({ length: count }, work))
    await times(MESSAGES_EACH_WAY, () =>
      Promise.all([hub.send(name, this.#bodyFor(name)), node?.send('hub', this.#bodyFor('hub'))]),
    )
    if (!node) return
    await times(CALLS_EACH_WAY, async (_, index) => assert.equal(await node.call('hub', 'echo', index), index))
    await times(CALLS_EACH_WAY, async (_, index) => assert.equal(await hub.call(name, 'echo', index), index))
    this.calls += 2 * CALLS_EACH_WAY
  }

  async #talkNatively() {
    await this.world.hub.send('cc4me:agent', this.#bodyFor('cc4me-carried'))
  }

  async #talkV1(day) {
    const { hub, v1 } = this.world
    if (day % 5 === 0) await v1.stop().then(() => v1.start())
    await v1.sayHello()
    const payload = { message_id: `m${day}`, sent_at: '2026-01-01T00:00:00Z', ...this.#bodyFor('hub') }
    assert.equal((await v1.push({}, payload)).result.accepted, true)
    assert.equal((await hub.wait((await hub.send('v1', { text: 'hi' })).msg_id)).state, 'delivered')
  }

  async #chat() {
    const { hub } = this.world
    const { group, members } = this
    const everyone = [{ name: 'hub', node: hub }, ...members]
    await hub.request('group.rotate', { group })
    const others = everyone.slice(1).map(({ name }) => name)
    await hub.request('group.send', { group, body: this.#bodyFor(...others) })
  }

  /** A node that is seen once: it pairs, writes and is forgotten. */
  async #host() {
    const { hub, clock } = this.world
    const guest = new Peer('guest', { clock, listen: [LOOPBACK] })
    await guest.arrive()
    await guest.node.join((await hub.invite({ name: 'guest' })).token, { name: 'hub' })
    await guest.node.wait((await guest.node.send('hub', this.#bodyFor('hub'))).msg_id)
    await hub.request('contacts.remove', { peer: 'guest' })
    await guest.leave()
    rmSync(guest.home, { recursive: true })
  }

  /** Gives whether nothing more is owed to that node. */
  async #collect({ name, node }) {
    const owed = this.#owed.get(name) ?? new Set()
    const { messages } = await node.request('inbox.list')
    for (const { body, via, security } of messages) {
      assert.ok(owed.delete(body.id), `${name} got message ${body.id} twice, or one that was not meant for it`)
      this.vias.add(security === 'mls' ? 'mls' : via)
    }
    this.arrived += messages.length
    await node.request('inbox.ack', { msg_ids: messages.map((message) => message.msg_id) })
    return owed.size === 0
  }
}
