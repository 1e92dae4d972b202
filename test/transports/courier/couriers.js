// Real couriers and clients on loopback.
import { randomBytes } from 'node:crypto'
import { CourierClient, startCourier } from '../../../dist/transports/courier/index.js'
import { defer, temporaryFolder } from '../../support/cleanup.js'
import { firstJsonLine, spawnMaepd } from '../../support/processes.js'
import { VirtualTime } from '../../support/virtual-time.js'

/** A courier in this process, with `url` and `restart(changes)`, which keeps its port. */
export async function openCourier({ folder = temporaryFolder(), ...options } = {}) {
  const errors = []
  const logger = { debug() {}, info() {}, warn() {}, error: ({ err }) => errors.push(err) }
  const courier = await startCourier({ folder, host: '127.0.0.1', port: 0, difficulty: 4, logger, ...options })
  defer(async () => {
    await courier.stop()
    if (errors.length > 0) throw errors[0]
  })
  const restart = async (changes) => {
    await courier.stop()
    return openCourier({ folder, ...options, port: courier.port, ...changes })
  }
  return { ...courier, url: courier.addresses[0], clock: options.clock, restart }
}

/** `maepd courier run`, once it is ready. */
export async function spawnCourier({ home = temporaryFolder(), port = 0, difficulty = 4 } = {}) {
  const flags = ['--listen', `127.0.0.1:${port}`, '--difficulty', `${difficulty}`]
  const child = spawnMaepd(['courier', 'run', '--json', '--home', home, ...flags])
  const status = await firstJsonLine(child)
  return { home, child, status, url: status.addresses[0], port: Number(new URL(status.addresses[0]).port) }
}

/** A client that gathers its `messages`, unless it is given another handler. */
export function openClient(url, { seed = randomBytes(32), ...options } = {}) {
  const messages = []
  const client = new CourierClient({ url, seed, onMessage: (message) => void messages.push(message), ...options })
  defer(() => client.close())
  return Object.assign(client, { seed, messages })
}

/** A clock that stands still. `pass` runs the timers of a span of time, and `jump` skips one. The disk is not held up. */
export function heldClock() {
  const time = new VirtualTime()
  let skipped = 0
  return {
    now: () => time.now + skipped,
    after: (delayMs, task) => time.after(delayMs, task),
    soon: (task) => void setImmediate(task),
    pass: (durationMs) => time.pass(durationMs),
    jump: (durationMs) => void (skipped += durationMs),
  }
}
