const PLACE = String.raw`/(?:ip[46]|dns[46]?)/[^/]+/tcp/\d+(?:/wss?|/tls(?:/sni/[^/]+)?/ws)?`

/** TCP or WebSocket. A card may list more, such as QUIC. */
const DIRECT = new RegExp(`^${PLACE}/p2p/\\w+$`)
const CIRCUIT = new RegExp(`^${PLACE}/p2p/\\w+/p2p-circuit/p2p/\\w+$`)

export const isDirect = (address: string): boolean => DIRECT.test(address)
export const isCircuit = (address: string): boolean => CIRCUIT.test(address)
export const isWebSocket = (address: string): boolean => /\/wss?(?:\/|$)/.test(address)
export const isLoopback = (address: string): boolean => /^\/ip4\/127\.|^\/ip6\/::1\//.test(address)

/** The peer that an address ends in. */
export function peerOf(address: string): string {
  return address.slice(address.lastIndexOf('/') + 1)
}

/** The relay's own address within a circuit address. */
export function relayOf(circuit: string): string {
  return circuit.slice(0, circuit.indexOf('/p2p-circuit'))
}
