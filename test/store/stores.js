// Stores for the tests in this folder.
import { Vault } from '../../dist/crypto/vault.js'
import { Runtime } from '../../dist/runtime/runtime.js'
import { LevelDisk } from '../../dist/store/level-disk.js'
import { Store } from '../../dist/store/store.js'
import { defer, temporaryFolder } from '../support/cleanup.js'
import { Dice } from '../support/dice.js'
import { SimulatedDrive } from '../support/simulated-drive.js'
import { VirtualTime } from '../support/virtual-time.js'

const STORAGE_KEY = Buffer.alloc(32, 7)

/** Over real LevelDB. `reopen()` closes it and gives a new one on the same files. */
export async function levelStore(folder = temporaryFolder()) {
  const runtime = new Runtime()
  const store = new Store(await LevelDisk.open(folder), new Vault(STORAGE_KEY, runtime.random), runtime)
  const close = () => (runtime.stop(), store.close())
  defer(close)
  return { store, folder, reopen: () => close().then(() => levelStore(folder)) }
}

/** Over a simulated drive and under virtual time. `restart()` kills it and gives a new one on the same drive. */
export function simulatedStore(time = new VirtualTime(), drive = new SimulatedDrive(new Dice(1))) {
  const errors = []
  const clock = time.clock()
  const log = { debug() {}, info() {}, warn() {}, error: ({ err }) => errors.push(err.message) }
  const runtime = new Runtime({ clock, log, random: drive.dice.bytes })
  const store = new Store(drive.mount(clock), new Vault(STORAGE_KEY, runtime.random), runtime)
  const restart = () => (clock.halt(), simulatedStore(time, drive))
  return { store, runtime, time, drive, errors, restart, commit: () => time.finish(store.committed()) }
}
