import { multiaddr, type Multiaddr } from '@multiformats/multiaddr'
import type { Logger } from '../../runtime/logger.js'
import type { Table } from '../../store/table.js'
import { MaepError, messageOf } from '../../wire/errors.js'
import type { Network } from './network.js'

const ANY_PORT = /\/tcp\/0(?=\/|$)/

export function parseMultiaddr(text: string, example = '/ip4/0.0.0.0/tcp/4001'): Multiaddr {
  try {
    if (!text.startsWith('/')) throw new Error('it does not start with "/"')
    return multiaddr(text)
  } catch (error) {
    throw new MaepError(
      'ERR_CONFIG',
      `${JSON.stringify(text)} is not a multiaddr (${messageOf(error)}). One looks like ${example}.`,
    )
  }
}

/** Port 0 means the port that this address had last time, so that cards and invites stay good, or else a free one. */
export async function listen(
  network: Network,
  addresses: readonly string[],
  ports: Table<number>,
  log: Logger,
): Promise<void> {
  for (const address of addresses) {
    if (!ANY_PORT.test(address)) {
      await listenOn(network, address)
      continue
    }
    const remembered = ports.get(address)
    try {
      if (remembered !== undefined) await listenOn(network, address.replace(ANY_PORT, `/tcp/${remembered}`))
      else ports.put(address, await listenOn(network, address))
    } catch (error) {
      if (remembered === undefined) throw error
      ports.put(address, await listenOn(network, address))
      log.warn(
        { port: remembered },
        'the usual port is taken: contacts will be told the new one, but open invites are void',
      )
    }
  }
}

/** Where the network listens, with each interface of an unspecified address by itself. */
export function boundAddresses(network: Network): string[] {
  const bound = network.services.internals.transportManager.getListeners().flatMap((listener) => listener.getAddrs())
  return bound.map(String).filter((address) => !address.includes('/p2p-circuit'))
}

/** libp2p tells DCUtR and the DHT of a public address only once something has confirmed it. */
export function confirmAddresses(network: Network, announced: readonly string[] = []): void {
  const { addressManager } = network.services.internals
  const type = announced.length > 0 ? 'observed' : 'transport'
  for (const address of announced.length > 0 ? announced : boundAddresses(network))
    addressManager.confirmObservedAddr(parseMultiaddr(address), { type })
}

/** Gives the port. */
async function listenOn(network: Network, address: string): Promise<number> {
  const manager = network.services.internals.transportManager
  const parsed = parseMultiaddr(address)
  const before = new Set(manager.getListeners())
  try {
    await manager.listen([parsed])
  } catch (error) {
    throw new MaepError(
      'ERR_LISTEN',
      `Cannot listen on ${address}: ${explain(messageOf(error))}. Choose another with --listen.`,
    )
  }
  const bound = manager.getListeners().flatMap((listener) => (before.has(listener) ? [] : listener.getAddrs()))
  return Number(/\/tcp\/(\d+)/.exec(String(bound[0]))?.[1] ?? 0)
}

/** libp2p passes the system's error on only as text. */
function explain(message: string): string {
  if (message.includes('EADDRINUSE')) return 'the port is in use'
  if (message.includes('EADDRNOTAVAIL')) return 'this machine has no such address'
  if (message.includes('EACCES')) return 'this user may not use that port'
  return /\bE[A-Z]{4,}\b/.exec(message)?.[0] ?? 'it is not a kind of address that this node can listen on'
}
