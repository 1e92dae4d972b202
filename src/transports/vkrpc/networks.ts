// The one place that picks a transport for an address.
import type { Address } from './address.js'
import type { Connection, DialContext, ListenContext, Listener } from './connection.js'
import { dialStream } from './tcp/dial.js'
import { listenStream } from './tcp/listen.js'
import { StreamPolicy, type StreamOptions } from './tcp/policy.js'
import { dialUdp, listenUdp, type UdpOptions } from './udp/index.js'

export interface NetworkOptions extends StreamOptions {
  udp?: UdpOptions
}

export class Networks {
  private readonly policy: StreamPolicy

  constructor(
    private readonly options: NetworkOptions,
    side: 'client' | 'server',
  ) {
    this.policy = new StreamPolicy(options, side)
  }

  listen(address: Address, context: ListenContext): Promise<Listener> {
    if (address.network === 'udp') return listenUdp(address, context, this.options.udp)
    return listenStream(address, context, this.policy)
  }

  dial(address: Address, context: DialContext): Promise<Connection> {
    if (address.network === 'udp') return dialUdp(address, context, this.options.udp)
    return dialStream(address, context, this.policy)
  }
}
