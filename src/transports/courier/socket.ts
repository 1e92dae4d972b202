import { createSocket, type Socket } from 'node:dgram'
import { lookup } from 'node:dns/promises'
import { once } from 'node:events'
import { isIPv6 } from 'node:net'

/** IPv4, if the host has both kinds of address. */
export async function resolveHost(host: string): Promise<string> {
  const found = await lookup(host, { all: true })
  const chosen = found.find(({ family }) => family === 4) ?? found[0]
  if (!chosen) throw new Error(`${host} has no address`)
  return chosen.address
}

/** A bound UDP socket, which sends to IP addresses only. */
export async function bindSocket(address: string, port: number): Promise<Socket> {
  const family = isIPv6(address) ? 6 : 4
  const socket = createSocket({
    type: `udp${family}`,
    // Node's own lookup would parse the address of each datagram, and put the send off by a tick.
    lookup: (ip, _options, done) => done(null, ip, family),
  })
  try {
    await Promise.all([once(socket, 'listening'), new Promise((resolve) => resolve(socket.bind(port, address)))])
    return socket
  } catch (error) {
    socket.close()
    throw error
  }
}
