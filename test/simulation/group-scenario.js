// One seed: four or five nodes change a group all at once and talk in it through a storm of faults. When the faults
// have stopped, every member must be in one epoch, and every message must have reached each member once.
import { createHash } from 'node:crypto'
import { seatOf } from '../../dist/groups/charter.js'
import { DAY, MINUTE, SECOND } from '../../dist/wire/limits.js'
import { CALM } from '../support/simulated-network.js'
import { SimulatedWorld } from '../support/simulated-world.js'
import { Faults } from './faults.js'
import { GroupLedger } from './group-ledger.js'

const STEPS = [16, 24, 40]
/** Three times the longest pause between two tries. */
const SETTLING_MS = 30 * MINUTE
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
  /** Machines that have handed the group over. */
  #givers = new Set()
  #isLost = false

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
    this.group = (await time.finish(alice.node.groups.create('team'))).group_id
    // Some have met, and so hold each other's key packages.
    for (const machine of world.machines.filter(() => dice.chance(0.7)))
      for (const { name } of await time.finish(machine.node.contacts()))
        await time.finish(machine.node.call(name, 'agent.ping'))
    await time.finish(alice.node.groups.add(this.group, 'bob'))
    await time.pass(dice.pick([0, 5 * SECOND]))
    this.faults = new Faults(world, this.ledger, (machine) => this.#watch(machine))
    for (const machine of world.machines) this.#watch(machine)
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
    ledger.count('seeds')
  }

  async check() {
    for (const [letter, members] of this.#receipts()) this.ledger.checkReceipt(letter, members)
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
      [1, 'leave', (machine) => this.#mayGive(machine) && this.#request(machine, 'group.leave', { group })],
      [3, 'hand over', (machine, other) => this.#mayGive(machine) && change('group.transfer')(machine, other)],
      [1, 'crash', (machine) => faults.crash(machine)],
      [3, 'crash in a write', (machine) => faults.crashInWrite(machine, ['/', '/inbox/', '/mls-', '/group/'])],
      [1, 'restart', (machine) => faults.restart(machine)],
      [1, 'fill disk', (machine) => faults.fillDisk(machine)],
      [1, 'partition', (first, second) => faults.partition(first, second)],
      [1, 'roll back', (machine) => faults.rollBack(machine)],
    ].filter(() => dice.chance(0.6))
    return [...usual, ...optional].flatMap(([weight, ...action]) => Array(weight).fill(action))
  }

  /** An owner that forgets a hand-over and makes another splits the group. docs/groups.md names that limit. */
  #mayGive(machine) {
    if (this.#recordOf(machine)?.charter.owner !== machine.peerId) return true
    if (machine.rollbacks > 0 && this.#givers.has(machine)) return false
    return Boolean(this.#givers.add(machine))
  }

  #watch(machine) {
    const { delivery } = machine.core
    const send = delivery.send.bind(delivery)
    delivery.send = (draft) => {
      if (draft.kind === 'group') {
        const packet = JSON.parse(draft.plaintext)
        this.ledger.queued(machine, packet)
        const { type, at, outcome, proposal } = packet
        const what = `${type} ${outcome ?? proposal?.action ?? ''} at ${at?.term}/${at?.epoch}/${at?.id.slice(0, 4)}`
        this.trace?.(`    ${machine.name} > ${this.ledger.machineOf(draft.to).name}: ${what}`)
      }
      return send(draft)
    }
    this.sabotage?.(machine.core)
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
    return core.store.failure ? undefined : core.groups.loaded?.register.get(this.group)
  }

  /** One that only a former member holds is gone: all its members were restored to before it. */
  #latestCharter() {
    const held = this.world.machines.flatMap((machine) => this.#recordOf(machine)?.charter ?? [])
    const alive = held.filter(({ id, members }) =>
      members.some(({ peer }) => this.#recordOf(this.ledger.machineOf(peer))?.charter.id === id),
    )
    const charters = alive.length > 0 ? alive : held
    return charters.sort((a, b) => b.term - a.term || b.epoch - a.epoch)[0]
  }

  #members() {
    const members = this.#latestCharter().members.map(({ peer }) => this.ledger.machineOf(peer))
    // The last one to leave has nobody to tell.
    return members.filter((machine) => members.length > 1 || this.#recordOf(machine)?.state !== 'left')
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
      if (this.#isLost || this.#unfinished().length === 0) return
      if (pause === MINUTE) for (const machine of [...this.#orphans(), ...this.#stranded()]) this.#rescue(machine)
    }
    throw new Error(`stuck: ${this.#unfinished().join('; ')}${ledger.hadRollback ? ' (after a rollback)' : ''}`)
  }

  /** Members that were restored to before they joined, and whose sponsor has gone. docs/groups.md names that limit. */
  #orphans() {
    const latest = this.#latestCharter()
    const members = this.#members()
    const sponsors = ({ core }, { peerId }) => core.groups.loaded?.parts.membership.sponsors(latest, peerId)
    const hasForgotten = (machine) => {
      const record = this.#recordOf(machine)
      return record?.state !== 'member' && record?.since !== seatOf(latest, machine.peerId).since.id
    }
    return members.filter(
      (machine) =>
        machine.rollbacks > 0 &&
        hasForgotten(machine) &&
        !members.some((other) => this.#recordOf(other)?.state === 'member' && sponsors(other, machine)),
    )
  }

  /** Restored nodes that know the way to nobody who is still in the group. It names that one too. */
  #stranded() {
    return this.world.machines.filter((machine) => {
      const { state, charter } = this.#recordOf(machine) ?? {}
      if (machine.rollbacks === 0 || state !== 'member' || charter.owner === machine.peerId) return false
      return charter.members.every(({ peer }) => !machine.core.contacts.reachable(peer))
    })
  }

  /** What the manual tells the operators to do. */
  #rescue(restored) {
    const { ledger, world, group } = this
    const { peerId } = restored
    if (!this.#members().includes(restored)) return void this.#request(restored, 'group.leave', { group })
    const members = this.#members().filter(
      (machine) => machine !== restored && this.#recordOf(machine)?.state === 'member',
    )
    const contact = members.find(({ core }) => core.contacts.active(peerId))
    if (!contact && peerId === this.#latestCharter().owner) {
      ledger.count('groups lost with a restored owner')
      for (const machine of world.machines) ledger.everOut.add(machine)
      this.#isLost = true
    } else if (members.length > 0) {
      ledger.count(`restored members that an operator ${contact ? 'added again' : 'removed'}`)
      void this.#request(contact ?? members[0], contact ? 'group.add' : 'group.remove', { group, peer: peerId })
    }
  }

  #unfinished() {
    const { ledger, world } = this
    const latest = this.#latestCharter()
    const members = this.#members()
    const astray = world.machines.flatMap((machine) => {
      const { state, charter, keys, pending = [] } = this.#recordOf(machine) ?? {}
      const isRight = members.includes(machine)
        ? state === 'member' && keys?.id === latest.id && pending.length === 0
        : state !== 'member'
      const where = `${charter?.term}/${charter?.epoch} of ${latest.term}/${latest.epoch}, keys ${keys?.epoch}`
      return isRight ? [] : `${machine.name} is ${state} in ${where}, ${pending.length} proposals`
    })
    const waiting = this.#receipts().flatMap(([letter, copies]) =>
      copies.filter((copy) => !ledger.isSettled(letter, copy)).map((copy) => `${letter.body} ${JSON.stringify(copy)}`),
    )
    return [...astray, ...waiting]
  }
}
