import { SECOND } from '../../dist/wire/limits.js'

const MAX_FAULT_MS = 40 * SECOND

/** What goes wrong with the machines. Each fault ends by itself. */
export class Faults {
  /** How many faults have yet to strike or to end. */
  pending = 0
  #backups = new Map()

  /** `onStarted` is called with each machine that has come up again. */
  constructor(world, ledger, onStarted) {
    Object.assign(this, { world, ledger, onStarted, dice: world.dice, time: world.time })
    for (const machine of world.machines) {
      machine.rollbacks = 0
      this.backUp(machine)
    }
  }

  crash(machine) {
    this.ledger.count('crashes')
    machine.kill()
    this.#startLater(machine)
  }

  /** Crashes are rare enough inside a write that they have to be aimed at one. */
  crashInWrite(machine, tables = ['/', '/', '/inbox/', '/inbox/', '/open-call/']) {
    const { drive } = machine
    const table = this.dice.pick(tables)
    let writesLeft = this.dice.between(1, table === '/' ? 4 : 1)
    drive.onWrite = (changes) => {
      if (!changes.some(([key, value]) => value && key.includes(table)) || --writesLeft !== 0) return
      this.#after(this.dice.pick([0, this.dice.between(1, 2 * drive.maxLatencyMs)]), () => this.crash(machine))
    }
  }

  restart(machine) {
    this.ledger.count('restarts')
    void machine.stop().then(() => this.#startLater(machine))
  }

  fillDisk({ drive }) {
    drive.full = true
    this.#after(this.#duration(), () => (drive.full = false))
  }

  partition(first, second) {
    this.world.network.partition(first.peerId, second.peerId)
    this.#after(this.#duration(), () => this.world.network.mend(first.peerId, second.peerId))
  }

  backUp(machine) {
    const backup = { rows: machine.drive.copy(), history: structuredClone(this.ledger.historyOf(machine)) }
    this.#backups.set(machine, [...(this.#backups.get(machine) ?? []), backup])
  }

  /** The machine sees only `near`, is rolled back, and then for a while sees only `far`. `then` is called once it is up. */
  switchSides(machine, near, far, then) {
    const { network } = this.world
    const cut = (verb, firsts, seconds) =>
      firsts.forEach((first) => seconds.forEach((second) => network[verb](first.peerId, second.peerId)))
    const mendLater = (downMs = 0) => this.#after(downMs + this.#duration(), () => cut('mend', near, [machine, ...far]))
    cut('partition', far, [machine, ...near])
    this.#after(this.dice.between(0, 5 * SECOND), () => {
      cut('mend', far, [machine])
      if (!machine.node) return mendLater()
      cut('partition', near, [machine])
      const backups = this.#backups.get(machine)
      mendLater(this.rollBack(machine, this.dice.pick([backups.at(-1), this.dice.pick(backups)]), then))
    })
  }

  /** Gives how long the machine is down. */
  rollBack(machine, { rows, history } = this.dice.pick(this.#backups.get(machine)), then = undefined) {
    this.ledger.count('rollbacks')
    machine.kill()
    machine.rollbacks++
    machine.drive.putBack(rows)
    this.ledger.putBack(machine, structuredClone(history))
    return this.#startLater(machine, then)
  }

  disarm() {
    for (const { drive } of this.world.machines) drive.onWrite = () => {}
  }

  #startLater(machine, then) {
    const downMs = this.#duration()
    this.#after(downMs, () => {
      if (machine.occupied) return
      machine.start().then(
        () => {
          this.onStarted(machine)
          then?.()
        },
        (error) => {
          this.ledger.expect(error.symbol === 'ERR_STORAGE', `${machine.name} does not start: ${error.stack}`)
          this.#startLater(machine, then)
        },
      )
    })
    return downMs
  }

  #after(delayMs, task) {
    this.pending++
    this.time.after(delayMs, () => {
      this.pending--
      task()
    })
  }

  #duration() {
    return this.dice.between(1, this.dice.pick([20, SECOND, 5 * SECOND, MAX_FAULT_MS]))
  }
}
