// Real cores over a simulated clock, drive and network. A world does the same thing every time for one seed.
import { LocalEndpoint } from '../../dist/api/local-endpoint.js'
import { MaepNode } from '../../dist/api/maep-node.js'
import { Vault } from '../../dist/crypto/vault.js'
import { loadEngine, loadKeyPackageMaker } from '../../dist/groups/on-demand.js'
import { parseConfig } from '../../dist/node/config.js'
import { startCore } from '../../dist/node/core.js'
import { Runtime } from '../../dist/runtime/runtime.js'
import { Store } from '../../dist/store/store.js'
import { Dice } from './dice.js'
import { SimulatedDrive } from './simulated-drive.js'
import { SimulatedNetwork } from './simulated-network.js'
import { VirtualTime } from './virtual-time.js'

// Loading takes real time, during which virtual time would run away.
await Promise.all([loadEngine(), loadKeyPackageMaker()])

export class SimulatedWorld {
  time = new VirtualTime()
  machines = []
  /** What any node has logged as an error. */
  errors = []

  constructor(seed) {
    this.dice = new Dice(seed)
    this.network = new SimulatedNetwork(this.time, this.dice)
  }

  /** Starts a node, and exchanges cards between it and each earlier one, or only its `contacts`. */
  async add(name, { contacts = this.machines, ...options } = {}) {
    const machine = new Machine(this, name, options)
    await this.time.finish(machine.start())
    for (const other of contacts) {
      await this.time.finish(machine.importCardOf(other).then(() => other.importCardOf(machine)))
    }
    this.machines.push(machine)
    return machine
  }
}

/** A drive, and the processes that run on it one after another. `node` and `core` are set while one is up. */
class Machine {
  #process

  constructor(world, name, { config = {}, clockOffsetMs = 0, maxWriteMs } = {}) {
    Object.assign(this, { world, name, clockOffsetMs, config: parseConfig(config, 'The test') })
    this.drive = new SimulatedDrive(world.dice, maxWriteMs)
    this.vault = new Vault(world.dice.bytes(32), world.dice.bytes)
  }

  /** A process exists, though it may be starting or stopping. */
  get occupied() {
    return this.#process !== undefined
  }

  /** Never settles if the process is killed first. */
  async start() {
    const { time, dice, network, errors } = this.world
    const clock = time.clock(this.clockOffsetMs)
    const error = ({ err }, message) => errors.push(`${this.name} logged "${message}": ${err?.stack}`)
    const runtime = new Runtime({ clock, random: dice.bytes, log: { debug() {}, info() {}, warn() {}, error } })
    const transport = network.transport(clock)
    const store = new Store(this.drive.mount(clock), this.vault, runtime)
    this.#process = { clock, transport }
    try {
      this.core = await startCore({ runtime, store, config: this.config, transports: [transport] })
    } catch (failure) {
      this.kill()
      throw failure
    }
    this.peerId = this.core.identity.peerId
    this.node = new MaepNode(new LocalEndpoint(this.core))
  }

  async stop() {
    const { node } = this
    this.node = this.core = undefined
    await node.close()
    this.kill()
  }

  kill() {
    this.#process?.clock.halt()
    this.#process?.transport.vanish()
    this.#process = this.node = this.core = undefined
    this.drive.reopen()
  }

  async importCardOf(other) {
    await this.node.importCard(await other.node.exportCard(), { name: other.name })
  }
}
