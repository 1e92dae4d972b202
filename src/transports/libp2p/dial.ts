import type { Connection } from '@libp2p/interface'
import { multiaddr } from '@multiformats/multiaddr'
import type { Runtime } from '../../runtime/runtime.js'
import { MaepError, messageOf } from '../../wire/errors.js'
import { SECOND } from '../../wire/limits.js'
import type { Network } from './network.js'
import { within } from './streams.js'

const ADDRESS_TIMEOUT_MS = 3 * SECOND

/** A new connection to the first address that answers as the peer that it names. */
export async function dialFirst(
  network: Network,
  runtime: Runtime,
  addresses: readonly string[],
  timeoutMs: number = ADDRESS_TIMEOUT_MS,
): Promise<Connection> {
  const reasons = []
  for (const address of addresses) {
    const place = address.replace(/\/p2p\/\w+/g, '')
    try {
      // Not `network.dial`, which joins any dial to the same peer that is under way: a circuit would wait behind an
      // address that never answers, and a direct dial would end up with the circuit.
      const connection = await within(runtime, timeoutMs, (signal) =>
        network.services.internals.transportManager.dial(multiaddr(address), { signal }),
      )
      if (address.endsWith(`/p2p/${connection.remotePeer.toString()}`)) return connection
      connection.abort(new Error('wrong peer'))
      reasons.push(`${place}: another node is there`)
    } catch (error) {
      runtime.signal.throwIfAborted()
      reasons.push(`${place}: ${explain(error)}`)
    }
  }
  throw new MaepError('ERR_UNREACHABLE', reasons.join('; ').slice(0, 400))
}

function explain(error: unknown): string {
  const message = messageOf(error)
  if (message.includes('ECONNREFUSED')) return 'connection refused'
  if (message.includes('does not match expected remote identity')) return 'another node is there'
  if (message.includes('NO_RESERVATION')) return 'it is not connected to its relay'
  if (message.includes('PERMISSION_DENIED')) return 'its relay does not serve it'
  return message
}
