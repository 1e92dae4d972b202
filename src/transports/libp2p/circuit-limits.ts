import type { Connection } from '@libp2p/interface'
import { ACK_TIMEOUT_MS } from '../../delivery/retry.js'
import type { Pace } from '../../delivery/transport.js'
import { MIB } from '../../wire/limits.js'

/** A circuit with less than this may be cut before the windows of all lanes, in both directions, have passed once. */
const SHORT_CIRCUIT_BYTES = 16 * MIB
/** Small messages swell several times over when they are sealed, and their acks need room too. */
const WINDOWS_PER_CIRCUIT = 8

/** What the relay of a short circuit will still carry, by its own word. Undefined for any other connection. */
export function bytesLeftOn({ limits }: Connection): number | undefined {
  return limits?.bytes !== undefined && limits.bytes < SHORT_CIRCUIT_BYTES ? Number(limits.bytes) : undefined
}

/** For a link that ends with its circuit. One that wrote a whole window would be cut before any ack came back. */
export function paceOn(connection: Connection): Pace | undefined {
  const bytes = bytesLeftOn(connection)
  if (bytes === undefined) return undefined
  return { windowBytes: 1 + bytes / WINDOWS_PER_CIRCUIT, ackTimeoutMs: ACK_TIMEOUT_MS, bytesPerSecond: Infinity }
}
