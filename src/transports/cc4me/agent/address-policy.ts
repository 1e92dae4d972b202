// Where a request may go. An endpoint URL is a contact's word, and must not steer us into our own network.
import { BlockList, isIP } from 'node:net'
import { MaepError } from '../../../wire/errors.js'

/** Gives the reason why a request must not go to this IP address, if there is one. */
export type AddressPolicy = (address: string, secure: boolean) => string | undefined

/** What the IANA special-purpose registries list as not globally reachable, and multicast. */
const SPECIAL = rangesOf([
  ...['0.0.0.0/8', '10.0.0.0/8', '100.64.0.0/10', '127.0.0.0/8', '169.254.0.0/16', '172.16.0.0/12', '192.0.0.0/24'],
  ...['192.0.2.0/24', '192.88.99.0/24', '192.168.0.0/16', '198.18.0.0/15', '198.51.100.0/24', '203.0.113.0/24'],
  ...['224.0.0.0/3', '2001::/23', '2001:db8::/32', '2002::/16', '3fff::/20'],
])
/** IPv6 outside this range is local, or wraps an IPv4 address that could be any. */
const GLOBAL_IPV6 = rangesOf(['2000::/3'])

export function isInternalAddress(address: string): boolean {
  if (isIP(address) === 0) return true
  return has(SPECIAL, address) || (isIP(address) === 6 && !has(GLOBAL_IPV6, address))
}

/** For endpoints: HTTPS to public addresses, and anything to the addresses and ranges that the operator has allowed. */
export function endpointPolicy(allowInternal: readonly string[] = []): AddressPolicy {
  const allowed = rangesOf(allowInternal)
  return (address, secure) => {
    if (has(allowed, address)) return undefined
    if (isInternalAddress(address)) return `${address} is an internal address, which has not been allowed`
    return secure ? undefined : `plain HTTP to ${address} has not been allowed`
  }
}

/** For what the operator has named, such as the relay: any address, but nothing in clear across the internet. */
export const operatorPolicy: AddressPolicy = (address, secure) =>
  secure || isInternalAddress(address) ? undefined : `${address} is a public address, which needs HTTPS`

function has(ranges: BlockList, address: string): boolean {
  return ranges.check(address, isIP(address) === 6 ? 'ipv6' : 'ipv4')
}

function rangesOf(ranges: readonly string[]): BlockList {
  const list = new BlockList()
  for (const range of ranges) {
    const [, address = '', bits] = /^([^/]+)(?:\/(\d{1,3}))?$/.exec(range.trim()) ?? []
    const width = isIP(address) === 6 ? 128 : 32
    if (isIP(address) === 0 || Number(bits ?? 0) > width)
      throw new MaepError('ERR_CONFIG', `${JSON.stringify(range)} is not an IP address or a range such as 10.0.0.0/8.`)
    list.addSubnet(address, Number(bits ?? width), width === 128 ? 'ipv6' : 'ipv4')
  }
  return list
}
