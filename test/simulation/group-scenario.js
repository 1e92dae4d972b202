// One seed: four or five nodes change a group all at once and talk in it through a storm of faults. When the faults
// have stopped, every member must be in one epoch, and every message must have reached each member once.
import { createHash } from 'node:crypto'
import { PROVISIONAL_MS } from '../../dist/groups/tenure.js'
import { DAY, MINUTE, SECOND } from '../../dist/wire/limits.js'
import { CALM } from '../support/simulated-network.js'
import { SimulatedWorld } from '../support/simulated-world.js'
import { Faults } from './faults.js'
import { GroupLedger } from './group-ledger.js'

const STEPS = [16, 24, 40]
/** Three times the longest pause between two tries. */
const SETTLING_MS = 30 * MINUTE
/** One commit, and a few recalls for each former member that was restored to before it had the group. */
const PACKETS_AT_REST = 100
/** What a request may be refused with by a node that is in trouble, or is not in the group that it believes in. */
const EXPECTED = [
  'ERR_STORAGE',
  'ERR_CLOSED',
  'ERR_NOT_FOUND',
  'ERR_UNAUTHORIZED',
  'ERR_UNKNOWN_PEER',
  'ERR_INVALID_PARAMS',
]

/** Like `simulate`. */
export async function simulateGroup(seed, { sabotage, trace } = {}) {
  const scenario = new GroupScenario(seed, sabotage, trace)
  await scenario.setUp()
  const { ledger, world, wire } = scenario
  try {
    await scenario.storm()
    await scenario.settle()
    await scenario.check()
  } catch (error) {
    ledger.violations.push(error.stack)
  }
  return { violations: [...ledger.violations, ...world.errors], counts: ledger.counts, digest: wire.digest('hex') }
}

class GroupScenario {
  wire = createHash('sha256')

  constructor(seed, sabotage, trace) {
    this.world = new SimulatedWorld(seed)
    Object.assign(this, { sabotage, trace, dice: this.world.dice, time: this.world.time })
  }

  async setUp() {
    const { world, dice, time } = this
    for (const name of ['alice', 'bob', 'carol', 'dave', 'erin'].slice(0, dice.pick([4, 5]))) {
      const parent = world.machines.length > 0 && dice.pick(world.machines)
      await world.add(name, {
        contacts: world.machines.filter((other) => other === parent || dice.chance(0.4)),
        clockOffsetMs: dice.pick([0, 0, 0, 10 * MINUTE, -10 * MINUTE, DAY, -DAY]),
        maxWriteMs: dice.pick([1, 10, 80]),
      })
    }
    const [alice] = world.machines
    this.ledger = new GroupLedger(world)
    world.network.onFrame = (_, frame) => this.wire.update(frame)
    // Its first backups are from before there was a group.
    this.faults = new Faults(world, this.ledger, (machine) => this.#watch(machine))
    this.group = (await time.finish(alice.node.groups.create('team'))).group_id
    // Some have met, and so hold each other's key packages.
    for (const machine of world.machines.filter(() => dice.chance(0.7)))
      for (const { name } of await time.finish(machine.node.contacts()))
        await time.finish(machine.node.call(name, 'agent.ping'))
    await time.finish(alice.node.groups.add(this.group, 'bob'))
    await time.pass(dice.pick([0, 5 * SECOND]))
    for (const machine of world.machines) {
      this.faults.backUp(machine)
      this.#watch(machine)
    }
  }

  async storm() {
    const { world, dice } = this
    const isCalm = dice.chance(0.4)
    const rate = () => (isCalm ? 0 : dice.pick([0, 0.05, 0.2]))
    world.network.weather = { loss: rate(), duplication: rate(), reordering: rate(), maxLatencyMs: dice.pick([2, 200]) }
    const actions = this.#chooseActions()
    for (let stepsLeft = dice.pick(STEPS); stepsLeft > 0; stepsLeft--) {
      const machine = dice.pick(world.machines)
      const other = dice.pick(world.machines.filter((each) => each !== machine))
      const [name, act] = dice.pick(actions)
      if (machine.node) {
        this.trace?.(`${new Date(this.time.now).toISOString()} ${machine.name}: ${name} (${other.name})`)
        act(machine, other)
      }
      await this.time.pass(dice.between(0, dice.pick([0, 0, 10, 300, 6 * SECOND])))
    }
  }

  async settle() {
    const { world, time, ledger } = this
    this.faults.disarm()
    world.network.weather = CALM
    const atRest = ({ core, drive }) => core && !drive.full && !core.store.failure
    await time.until(() => this.faults.pending === 0 && world.machines.every(atRest), SETTLING_MS)
    // First with no new traffic, which could shake loose what is stuck.
    await this.#drain()
    for (const machine of this.#members()) this.#send(machine)
    await this.#drain()
    // Hand-overs become final in that time, and nodes that answer each other for ever would show.
    const before = ledger.packets
    await time.pass(PROVISIONAL_MS)
    await this.#drain()
    ledger.expect(ledger.packets - before <= PACKETS_AT_REST, `${ledger.packets - before} packets in an hour at rest`)
    ledger.count('seeds')
  }

  async check() {
    const { ledger } = this
    if (this.#members().length === 0) this.#checkEnded()
    for (const [letter, members] of this.#receipts()) ledger.checkReceipt(letter, members)
  }

  /** A group may end only because each of its last members has left it, was restored, or never heard of it from a restored one. */
  #checkEnded() {
    const { ledger, world } = this
    const charters = world.machines.flatMap((machine) => this.#recordOf(machine)?.charter ?? [])
    const [last] = charters.sort((a, b) => b.term - a.term || b.epoch - a.epoch)
    for (const machine of last?.members.map(({ peer }) => ledger.machineOf(peer)) ?? world.machines.slice(0, 1)) {
      const record = this.#recordOf(machine)
      const hasReason = record ? record.state === 'left' || machine.rollbacks > 0 : ledger.hadRollback
      ledger.expect(hasReason, `the group has ended, and ${machine.name} did not leave it`)
    }
    ledger.count('groups that every member left, or forgot')
  }

  #chooseActions() {
    const { dice, faults, group } = this
    const change = (method) => (machine, other) => this.#request(machine, method, { group, peer: other.peerId })
    const together = (act) => () =>
      this.world.machines.filter(({ node }) => node).forEach((machine) => act(machine, dice.pick(this.world.machines)))
    const anyChange = (machine, other) =>
      dice.pick([change('group.add'), change('group.add'), change('group.remove'), rotate])(machine, other)
    const rotate = (machine) => this.#request(machine, 'group.rotate', { group })
    const usual = [
      [6, 'send', (machine) => this.#send(machine)],
      [2, 'all send', together((machine) => this.#send(machine))],
      [6, 'add', change('group.add')],
      [2, 'all change', together(anyChange)],
      [1, 'back up', (machine) => faults.backUp(machine)],
    ]
    const optional = [
      [1, 'remove', change('group.remove')],
      [2, 'rotate', rotate],
      [1, 'leave', (machine) => this.#request(machine, 'group.leave', { group })],
      [3, 'hand over', change('group.transfer')],
      [1, 'crash', (machine) => faults.crash(machine)],
      [3, 'crash in a write', (machine) => faults.crashInWrite(machine, ['/', '/inbox/', '/mls-', '/group/'])],
      [1, 'restart', (machine) => faults.restart(machine)],
      [1, 'fill disk', (machine) => faults.fillDisk(machine)],
      [1, 'partition', (first, second) => faults.partition(first, second)],
      [1, 'roll back', (machine) => faults.rollBack(machine)],
    ].filter(() => dice.chance(0.6))
    const ofOwner = (act) => (_, other) => {
      const owners = this.#members().filter((each) => this.#recordOf(each).charter.owner === each.peerId)
      if (owners.length > 0) act(dice.pick(owners), other)
    }
    // By chance alone, an owner would hardly ever be restored between two hand-overs.
    const forgetful = [
      [5, 'an owner hands over', ofOwner(change('group.transfer'))],
      [2, 'an owner adds', ofOwner(change('group.add'))],
      [2, 'roll back', (machine) => faults.rollBack(machine)],
      [3, 'an owner hands over, is rolled back, and does so again', ofOwner((owner) => this.#handOverTwice(owner))],
    ]
    const actions = [...usual, ...optional, ...(dice.chance(0.25) ? forgetful : [])]
    return actions.flatMap(([weight, ...action]) => Array(weight).fill(action))
  }

  #handOverTwice(owner) {
    const { dice, faults, group } = this
    const handOver = (side) => {
      const peer = dice.pick(side).peerId
      return dice.chance(0.2)
        ? this.#request(owner, 'group.leave', { group })
        : this.#request(owner, 'group.transfer', { group, peer })
    }
    const others = this.world.machines.filter((machine) => machine !== owner)
    const [near, far] = [[], []]
    const first = dice.between(0, 1)
    for (const [index, machine] of others.entries())
      (index === first || (index > 1 && dice.chance(0.5)) ? near : far).push(machine)
    faults.backUp(owner)
    faults.switchSides(owner, near, far, () => handOver(far))
    void handOver(near)
  }

  #watch(machine) {
    const { delivery } = machine.core
    const send = delivery.send.bind(delivery)
    delivery.send = (draft) => {
      if (draft.kind === 'group') this.#note(machine, draft.to, draft.plaintext)
      return send(draft)
    }
    const knock = delivery.knock.bind(delivery)
    delivery.knock = async (to, content, frame) => {
      this.ledger.count('knocks')
      this.#note(machine, to, frame)
      const answer = await knock(to, content, frame)
      if (answer) this.#note(this.ledger.machineOf(to), machine.peerId, answer)
      return answer
    }
    this.sabotage?.(machine.core)
  }

  #note(from, to, plaintext) {
    const { ledger } = this
    const packet = JSON.parse(plaintext)
    ledger.queued(from, packet)
    const { type, at = packet.line, outcome, proposal, charter } = packet
    const seats = charter?.members.map(({ peer }) => ledger.machineOf(peer).name + (peer === charter.owner ? '*' : ''))
    const what = `${type} ${outcome ?? proposal?.action ?? seats ?? ''} at ${at?.term}/${at?.epoch}/${at?.id.slice(0, 4)}`
    this.trace?.(`    ${from.name} > ${ledger.machineOf(to).name}: ${what}`)
  }

  #request({ node }, method, params) {
    return node.request(method, params).then(
      (result) => (this.ledger.count(method), result),
      (error) => this.ledger.expect(EXPECTED.includes(error.symbol), `${method} failed: ${error.stack}`),
    )
  }

  #send(from) {
    const { ledger } = this
    const letter = { body: `letter-${ledger.letters.size}`, from }
    ledger.letters.set(letter.body, letter)
    void this.#request(from, 'group.send', { group: this.group, body: letter.body }).then((result) => {
      if (result) ledger.historyOf(from).accepted.add(Object.assign(letter, { msgId: result.msg_id }).body)
    })
  }

  #recordOf({ core }) {
    return !core || core.store.failure ? undefined : core.groups.loaded?.register.get(this.group)
  }

  /** The nodes that take themselves for members. */
  #members() {
    return this.world.machines.filter((machine) => this.#recordOf(machine)?.state === 'member')
  }

  #receipts() {
    return this.world.machines.flatMap((machine) =>
      [...this.ledger.historyOf(machine).accepted].map((body) => {
        const letter = this.ledger.letters.get(body)
        const { copies } = machine.core.groups.loaded.receipts.reportOn(letter.msgId)
        return [letter, copies.map(({ peerId, state, details, error }) => ({ peer_id: peerId, state, details, error }))]
      }),
    )
  }

  async #drain() {
    const { time, ledger } = this
    for (let pause = 5 * SECOND, end = time.now + SETTLING_MS; time.now < end; pause = Math.min(2 * pause, MINUTE)) {
      await time.pass(pause)
      if (this.#unfinished().length === 0) return
    }
    throw new Error(`stuck: ${this.#unfinished().join('; ')}${ledger.hadRollback ? ' (after a rollback)' : ''}`)
  }

  /** Every node that takes itself for a member, and every member that it lists, must have the keys of its epoch. */
  #unfinished() {
    const { ledger } = this
    const astray = this.#members().flatMap((machine) => {
      const { charter } = this.#recordOf(machine)
      const seated = charter.members.map(({ peer }) => ledger.machineOf(peer))
      return [...new Set([...seated, ...this.#members()])].flatMap((other) => {
        const { state, charter: held, keys, pending = [] } = this.#recordOf(other) ?? {}
        const isRight = state === 'member' && held.id === charter.id && keys?.id === charter.id && pending.length === 0
        const where = `${held?.term}/${held?.epoch}/${held?.id.slice(0, 4)}, keys ${keys?.epoch}`
        return isRight ? [] : `${other.name} is ${state} in ${where}, ${pending.length} proposals`
      })
    })
    const waiting = this.#receipts().flatMap(([letter, copies]) =>
      copies.filter((copy) => !ledger.isSettled(letter, copy)).map((copy) => `${letter.body} ${JSON.stringify(copy)}`),
    )
    return [...new Set(astray), ...waiting]
  }
}
