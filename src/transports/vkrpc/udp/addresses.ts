import { lookup } from 'node:dns/promises'
import { isIPv6 } from 'node:net'
import { networkInterfaces } from 'node:os'
import { invalidArgument } from '../errors.js'
import { ipToNumber, ipToText } from '../tl/pid.js'

const ANY_IP = '0.0.0.0'

/** An IPv4 address and a port as one number: the first six bytes of a pid. */
export const toAddress = (ip: string, port: number): number => port * 2 ** 32 + ipToNumber(ip)
export const ipOf = (address: number): string => ipToText(address % 2 ** 32)
export const portOf = (address: number): number => Math.floor(address / 2 ** 32)
export const addressText = (address: number): string => `${ipOf(address)}:${portOf(address)}`

export interface HostAndPort {
  readonly host: string
  readonly port: number
}

export async function resolveIPv4(host: string): Promise<string> {
  if (isIPv6(host.replace(/^\[|\]$/g, ''))) {
    throw invalidArgument(`VK RPC over UDP has room only for IPv4 addresses, and ${host} is IPv6.`)
  }
  return (await lookup(host, { family: 4 })).address
}

/**
 * A pid holds the address that datagrams really leave from, which a socket on 0.0.0.0 does not know. So that
 * wildcard stands for a socket on each address that the machine has now.
 */
export function addressesToBind(ip: string, interfaces = networkInterfaces): string[] {
  if (ip !== ANY_IP) return [ip]
  const all = Object.values(interfaces()).flatMap((each) => each ?? [])
  const found = new Set(all.filter(({ family }) => family === 'IPv4').map(({ address }) => address))
  if (found.size === 0) throw invalidArgument('This machine has no IPv4 address to listen on.')
  return [...found]
}
