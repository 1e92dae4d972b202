import type { Socket } from 'node:dgram'
import { RateLimit } from '../../../runtime/rate-limit.js'
import type { Runtime } from '../../../runtime/runtime.js'
import type { CourierLimits } from './limits.js'

export interface Endpoint {
  address: string
  port: number
}

/** The way out. A source address can be forged, so what is larger than the datagram that caused it is rationed. */
export class Outlet {
  /** Datagrams that were not sent, because their address had had its ration. */
  withheld = 0
  private readonly largeReplies: RateLimit
  private readonly unsent: [Buffer, Endpoint][] = []

  constructor(
    private readonly socket: Socket,
    private readonly runtime: Runtime,
    limits: CourierLimits,
  ) {
    this.largeReplies = new RateLimit(runtime, { burst: limits.largeReplyBurst, refillMs: limits.largeReplyRefillMs })
  }

  /** Whether `bytes` may go to an address now, when `paidBytes` came in to cause them. */
  permits(to: Endpoint, bytes: number, paidBytes: number): boolean {
    if (bytes <= paidBytes || this.largeReplies.take(sourceOf(to))) return true
    this.withheld++
    return false
  }

  /** What one turn of the event loop has to say leaves together, which costs the kernel less than one at a time. */
  send(datagram: Buffer, to: Endpoint): void {
    // A forged source can have port 0, at which Node throws.
    if (to.port > 0 && this.unsent.push([datagram, to]) === 1) this.runtime.soon(() => this.flush())
  }

  private flush(): void {
    for (const [datagram, { address, port }] of this.unsent.splice(0)) this.socket.send(datagram, port, address)
  }
}

/** Whom an address is counted against. One IPv6 host has a whole /64. */
export function sourceOf({ address }: Endpoint): string {
  if (address.includes('.')) return address
  const [before = [], after = []] = address.split('::').map((half) => half.split(':').filter(Boolean))
  const zeros = Array<string>(Math.max(0, 8 - before.length - after.length)).fill('0')
  return [...before, ...zeros, ...after].slice(0, 4).join(':')
}
