// Whose request it is, as far as addresses can tell.
import { isIP } from 'node:net'
import { endpointPolicy, type AddressPolicy } from '../../agent/address-policy.js'

export class Sources {
  private readonly policy: AddressPolicy

  constructor(private readonly proxies: string[] = []) {
    this.policy = endpointPolicy(proxies)
  }

  /** That policy passes plain HTTP for exactly the ranges that it was given. */
  isProxy(address: string): boolean {
    return this.proxies.length > 0 && this.policy(plain(address), false) === undefined
  }

  /** Each proxy adds the address that it saw. Whatever stands before the first one that is no proxy's is a client's claim. */
  clientOf(peer: string, forwardedFor = ''): string {
    let client = plain(peer)
    for (const hop of forwardedFor.split(',').reverse().map(withoutPort)) {
      if (!this.isProxy(client) || isIP(hop) === 0) break
      client = plain(hop)
    }
    return client
  }
}

export function isLoopback(address: string): boolean {
  return address === '::1' || (isIP(address) !== 0 && plain(address).startsWith('127.'))
}

/** What limits count by: an IPv4 address, or the /64 that one IPv6 customer has at the least. */
export function networkOf(address: string): string {
  if (isIP(plain(address)) !== 6) return plain(address)
  // The URL parser writes every spelling of an address in one way, with no dotted part.
  const canonical = new URL(`http://[${address.replace(/%.*/, '')}]`).hostname.slice(1, -1)
  const [head = [], tail = []] = canonical.split('::').map((half) => half.split(':').filter(Boolean))
  const groups = [...head, ...Array<string>(8 - head.length - tail.length).fill('0'), ...tail]
  return `${groups.slice(0, 4).join(':')}::/64`
}

/** A socket that takes both families shows an IPv4 peer as an IPv6 address. */
function plain(address: string): string {
  return address.replace(/^::ffff:(?=\d+\.)/i, '')
}

/** Some load balancers add the client's port. */
function withoutPort(hop: string): string {
  return hop.trim().replace(/^\[(.*)\](?::\d+)?$|^([\d.]+):\d+$/, '$1$2')
}
