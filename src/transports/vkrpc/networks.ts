// The one place that picks a transport for an address.
import type { Address } from './address.js'
import type { Connection, DialContext, ListenContext, Listener } from './connection.js'
import { invalidArgument } from './errors.js'
import { dialStream } from './tcp/dial.js'
import { listenStream } from './tcp/listen.js'
import { StreamPolicy, type StreamOptions } from './tcp/policy.js'

export type NetworkOptions = StreamOptions

export class Networks {
  private readonly policy: StreamPolicy

  constructor(options: NetworkOptions, side: 'client' | 'server') {
    this.policy = new StreamPolicy(options, side)
  }

  listen(address: Address, context: ListenContext): Promise<Listener> {
    if (address.network === 'udp') throw invalidArgument('This build has no UDP.')
    return listenStream(address, context, this.policy)
  }

  dial(address: Address, context: DialContext): Promise<Connection> {
    if (address.network === 'udp') throw invalidArgument('This build has no UDP.')
    return dialStream(address, context, this.policy)
  }
}
