// Real relays on loopback: in this process, or as `maepd relay run`.
import assert from 'node:assert/strict'
import { freeAccess } from '../../dist/relay/access.js'
import { startRelay as start } from '../../dist/relay/relay.js'
import { defer, temporaryFolder } from './cleanup.js'
import { LOOPBACK, startNode } from './nodes.js'
import { firstJsonLine, spawnMaepd } from './processes.js'
import { eventually } from './waiting.js'

/** A relay with `address`, `folder`, `counts()` and `restart(options)`. A test fails if it logs an error. */
export async function startRelay({ folder = temporaryFolder(), ...options } = {}) {
  const errors = []
  const ignore = () => {}
  const logger = {
    debug: ignore,
    info: ignore,
    warn: ignore,
    error: (fields, message) => errors.push({ message, ...fields }),
  }
  const relay = await start({ folder, listen: [LOOPBACK], logger, ...options })
  defer(async () => {
    await relay.stop()
    assert.deepEqual(errors, [])
  })
  const { addresses, http, peer_id: peerId } = await relay.status()
  return {
    ...relay,
    folder,
    peerId,
    http,
    addresses,
    address: addresses[0],
    counts: async () => (await relay.status()).counts,
    async restart(changes) {
      await relay.stop()
      return startRelay({ folder, ...options, ...changes })
    },
  }
}

/** `maepd relay run`, once it is ready. It keeps its port when it is started again in the same home. */
export async function spawnRelay({ home = temporaryFolder(), args = [], env } = {}) {
  const child = spawnMaepd(['relay', 'run', '--json', '--home', home, '--listen', LOOPBACK, ...args], { env })
  const status = await firstJsonLine(child)
  return {
    home,
    child,
    status,
    address: status.addresses[0],
    stop(signal = 'SIGTERM') {
      child.kill(signal)
      return child.ended
    },
  }
}

/** An open relay with a `disk` that can be made to refuse every write. */
export async function startRelayWithFallibleDisk(options) {
  let full = false
  const access = ({ store: { disk } }) => {
    for (const name of ['write', 'recover']) {
      const real = disk[name].bind(disk)
      disk[name] = (...args) => (full ? Promise.reject(new Error('IO error: No space left on device')) : real(...args))
    }
    return freeAccess()
  }
  return {
    ...(await startRelay({ ...options, access })),
    disk: { fill: () => (full = true), free: () => (full = false) },
  }
}

/** Waits until each of a node's relays is in that state, and gives what the node says of them. */
export function relaysAre(node, state) {
  return eventually(async () => {
    const { relays } = await node.status()
    return relays.every((relay) => relay.state === state) && relays
  }, `relays that are ${state}`)
}

/** A node that listens nowhere, like one behind a NAT. */
export async function startHiddenNode(relays, options) {
  const node = await startNode({ listen: [], relays: [relays].flat().map(({ address }) => address), ...options })
  await relaysAre(node, 'ready')
  return node
}
