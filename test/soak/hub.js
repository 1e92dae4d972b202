// The daemon under test, in a process of its own so that what it holds can be measured.
import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import { startDaemon } from '../../dist/daemon/daemon.js'
import { roomTakenBy } from '../../dist/store/level-disk.js'
import { AdjustableClock } from '../support/adjustable-clock.js'

const clock = new AdjustableClock()
let home

export async function start(options) {
  ;({ home } = options)
  await startDaemon({ ...options, clock })
}

export function skip(durationMs) {
  clock.skip(durationMs)
}

export async function sample() {
  globalThis.gc()
  const { heapUsed, external, rss } = process.memoryUsage()
  return {
    heap: (heapUsed + external) / 1e6,
    resident: rss / 1e6,
    descriptors: readdirSync('/dev/fd').length,
    handles: process.getActiveResourcesInfo().length,
    database: (await roomTakenBy(join(home, 'db'))) / 1e6,
  }
}
