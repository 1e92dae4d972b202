// One seed: two or three nodes live through a storm of faults, the faults stop, and every promise is checked.
import { LANES, queueName } from '../../dist/delivery/outgoing.js'
import { DAY, MINUTE, SECOND } from '../../dist/wire/limits.js'
import { CALM } from '../support/simulated-network.js'
import { SimulatedWorld } from '../support/simulated-world.js'
import { Faults } from './faults.js'
import { Ledger } from './ledger.js'
import { Traffic } from './traffic.js'

const STEPS = [12, 16, 20, 50]
/** Whatever is still queued this long after the last fault is stuck. */
const SETTLING_MS = 20 * MINUTE

/** Gives `{violations, counts, digest}`. `sabotage(core)` changes each core that starts, and `trace` hears each step. */
export async function simulate(seed, { sabotage, trace } = {}) {
  const scenario = new Scenario(seed, sabotage, trace)
  await scenario.setUp()
  const { ledger, world } = scenario
  try {
    await scenario.storm()
    await scenario.settle()
    await scenario.check()
  } catch (error) {
    ledger.violations.push(error.stack)
  }
  return { violations: [...ledger.violations, ...world.errors], counts: ledger.counts, digest: ledger.digest }
}

class Scenario {
  constructor(seed, sabotage, trace) {
    this.world = new SimulatedWorld(seed)
    Object.assign(this, { sabotage, trace, dice: this.world.dice, time: this.world.time })
  }

  get pairs() {
    const { machines } = this.world
    return machines.flatMap((from) => machines.filter((to) => to !== from).map((to) => [from, to]))
  }

  async setUp() {
    const { world, dice } = this
    for (const name of ['alice', 'bob', 'carol'].slice(0, dice.pick([2, 2, 3]))) {
      await world.add(name, {
        clockOffsetMs: dice.pick([0, 0, 0, 10 * MINUTE, -10 * MINUTE, DAY, -DAY]),
        maxWriteMs: dice.pick([1, 10, 80]),
        config: { inbox_max_messages: dice.pick([2, 5, 1000, 1000]), always_sign: dice.chance(0.1) },
      })
    }
    this.ledger = new Ledger(world)
    this.traffic = new Traffic(world, this.ledger)
    const onStarted = (machine) => {
      this.sabotage?.(machine.core)
      this.traffic.attach(machine)
    }
    // Registered before the first backup, so that no rollback makes a call one to an unknown method.
    for (const machine of world.machines) this.traffic.serve(machine)
    await this.time.pass(SECOND)
    this.faults = new Faults(world, this.ledger, onStarted)
    world.machines.forEach(onStarted)
  }

  async storm() {
    const { world, dice } = this
    this.linksKeepOrder = dice.chance(0.3)
    const rate = () => (this.linksKeepOrder ? 0 : dice.pick([0, 0.05, 0.3]))
    world.network.weather = { loss: rate(), duplication: rate(), reordering: rate(), maxLatencyMs: dice.pick([2, 200]) }
    const actions = this.#chooseActions()
    for (let stepsLeft = dice.pick(STEPS); stepsLeft > 0; stepsLeft--) {
      const [machine, other] = dice.pick(this.pairs)
      const [name, act] = dice.pick(actions)
      if (machine.node) {
        this.trace?.(`${new Date(this.time.now).toISOString()} ${machine.name}: ${name} (${other.name})`)
        act(machine, other)
      }
      await this.time.pass(dice.between(0, dice.pick([0, 10, 300, 6 * SECOND])))
    }
  }

  async settle() {
    const { world, time, traffic, ledger } = this
    this.faults.disarm()
    world.network.weather = CALM
    const atRest = ({ core, drive }) => core && !drive.full && !core.store.failure
    await time.until(() => this.faults.pending === 0 && world.machines.every(atRest), SETTLING_MS)
    for (const machine of world.machines) {
      if (!atRest(machine)) throw new Error(`${machine.name} never came back`)
      traffic.serve(machine)
      traffic.repeatUnanswered(machine)
    }
    // First with no new traffic, which could shake loose a queue that is stuck.
    await this.#drain()
    for (const [from, to] of this.pairs) traffic.probe(from, to)
    await this.#drain()
    ledger.count('seeds')
  }

  async check() {
    const { world, time, ledger } = this
    for (const machine of world.machines) {
      const { node } = machine
      for (const body of ledger.historyOf(machine).accepted) {
        const letter = ledger.letters.get(body)
        const receipt = await time.finish(node.receipt(letter.msgId)).catch(({ details }) => ({ reason: details }))
        ledger.checkReceipt(letter, { state: 'unknown', ...receipt })
      }
      const { messages } = await time.finish(node.request('inbox.list'))
      ledger.checkInbox(
        machine,
        messages.map(({ body }) => body),
      )
    }
    for (const [from, to] of this.pairs) {
      if (this.linksKeepOrder && from.rollbacks + to.rollbacks === 0) ledger.checkOrder(from, to)
    }
  }

  /** Each seed leaves out some kinds of fault, so that the rest meet each other more often. */
  #chooseActions() {
    const { dice, traffic, faults } = this
    const request = (method) => (machine) => traffic.background(machine.node.request(method))
    const burst = (from, to) => Array.from({ length: dice.between(2, 6) }, () => traffic.send(from, to))
    const usual = [
      [6, 'send', (from, to) => traffic.send(from, to)],
      [2, 'burst', burst],
      [3, 'call', (from, to) => traffic.call(from, to)],
      [2, 'read', (machine) => traffic.background(traffic.readInbox(machine, dice.between(1, 5)))],
      [1, 'back up', (machine) => faults.backUp(machine)],
    ]
    const optional = [
      [1, 'cancel', (machine) => traffic.cancel(machine)],
      [1, 'rotate keys', request('keys.rotate')],
      [1, 'revoke keys', request('keys.revoke')],
      [1, 'crash', (machine) => faults.crash(machine)],
      [3, 'crash in a write', (machine) => faults.crashInWrite(machine)],
      [1, 'restart', (machine) => faults.restart(machine)],
      [1, 'fill disk', (machine) => faults.fillDisk(machine)],
      [1, 'partition', (first, second) => faults.partition(first, second)],
      [1, 'roll back', (machine) => faults.rollBack(machine)],
    ].filter(() => dice.chance(0.5))
    return [...usual, ...optional].flatMap(([weight, ...action]) => Array(weight).fill(action))
  }

  async #drain() {
    const { world, time, traffic, ledger } = this
    for (const end = time.now + SETTLING_MS; time.now < end;) {
      await time.pass(5 * SECOND)
      if (this.#unfinished().length === 0) return
      for (const machine of world.machines) traffic.background(traffic.readInbox(machine, 100))
    }
    ledger.expect(false, `stuck: ${this.#unfinished().join(', ')}`)
  }

  #unfinished() {
    const queues = this.pairs.flatMap(([from, to]) =>
      LANES.filter((lane) => from.core.outbox.queues.span(queueName(to.peerId, lane)).count > 0).map(
        (lane) => `${lane} from ${from.name} to ${to.name}`,
      ),
    )
    // A callee that is rolled back forgets the requests that it has acknowledged. Those calls can only time out.
    const calls = this.traffic.openCalls.filter(({ to, era }) => to.rollbacks === era)
    return [...queues, ...calls.map(({ name, from, to }) => `${name} from ${from.name} to ${to.name}`)]
  }
}
