import { isRelayAddress } from '../contacts/card.js'
import type { Transport } from '../delivery/transport.js'
import type { Store } from '../store/store.js'
import { isDirect } from '../transports/libp2p/addresses.js'
import { CircuitTransport } from '../transports/libp2p/circuit-transport.js'
import { DirectTransport } from '../transports/libp2p/direct-transport.js'
import { parseMultiaddr } from '../transports/libp2p/listen.js'
import { PeerNetwork } from '../transports/libp2p/peer-network.js'
import { V1Gate } from '../transports/libp2p/v1-gate.js'
import { MailboxTransport } from '../transports/mailbox/transport.js'
import { MaepError } from '../wire/errors.js'
import type { Config } from './config.js'

const RELAY_EXAMPLE = '/dns4/relay.example.org/tcp/4001/p2p/12D3KooW...'

/** Direct first and a relay second. The mailbox is apart, because it goes after every other transport. */
export function builtInTransports(
  store: Store,
  config: Config & { listen: string[]; relays: string[] },
): { live: Transport[]; mailbox: MailboxTransport; v1?: V1Gate } {
  const peers = new PeerNetwork(config.relays)
  if (config.maep_v1) peers.v1 = new V1Gate(peers)
  const mailbox = new MailboxTransport(peers, store, {
    dht: config.dht,
    loadPayer: async ({ runtime }) =>
      (await import('../transports/mailbox/payment/payer.js')).createPayer({ store, runtime, settings: config }),
  })
  return { live: [new DirectTransport(peers, store, config), new CircuitTransport(peers)], mailbox, v1: peers.v1 }
}

export function checkRelays(relays: readonly string[]): void {
  for (const address of relays) {
    parseMultiaddr(address, RELAY_EXAMPLE)
    if (isRelayAddress(address) && isDirect(address)) continue
    throw new MaepError(
      'ERR_CONFIG',
      `${JSON.stringify(address)} is not a relay's address. Use one that "maepd relay run" printed, such as ${RELAY_EXAMPLE}.`,
    )
  }
}
