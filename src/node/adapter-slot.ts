import { isRelayAddress, type Reachability } from '../contacts/card.js'
import { schemeOf } from '../contacts/contact.js'
import type { NativeProtocol } from '../delivery/native.js'
import type { Destination, Greeting, Transport, TransportHost } from '../delivery/transport.js'
import { within } from '../runtime/deadline.js'
import { hasSymbol, MaepError, messageOf } from '../wire/errors.js'
import { SECOND } from '../wire/limits.js'

const START_TIMEOUT_MS = 30 * SECOND
const DIAL_TIMEOUT_MS = 30 * SECOND
const STOP_TIMEOUT_MS = 5 * SECOND

/** What the node knows of an adapter before it has loaded any of its code. */
export interface AdapterEntry extends Pick<Transport, 'name' | 'schemes' | 'storeAndForward' | 'endToEnd'> {
  hasNative: boolean
  /** It starts with the node. Otherwise it starts when a contact or a card first needs it. */
  eager: boolean
  load(): Transport | Promise<Transport>
}

export interface AdapterStatus {
  name: string
  state: 'running' | 'failed'
  details?: string
}

/** Stands in for an adapter. It loads it when it is needed, and keeps its failures and hangs away from the node. */
export class AdapterSlot implements Transport {
  readonly name: string
  readonly schemes?: readonly string[]
  readonly storeAndForward?: boolean
  readonly endToEnd?: boolean
  readonly native?: NativeProtocol
  private host?: TransportHost
  private starting?: Promise<Transport>
  private loaded?: Transport
  private running?: Transport
  private failure?: string

  constructor(private readonly entry: AdapterEntry) {
    ;({
      name: this.name,
      schemes: this.schemes,
      storeAndForward: this.storeAndForward,
      endToEnd: this.endToEnd,
    } = entry)
    if (entry.hasNative) this.native = this.nativeStandIn()
  }

  static around(transport: Transport): AdapterSlot {
    const { name, schemes, storeAndForward, endToEnd, native } = transport
    return new AdapterSlot({
      name,
      schemes,
      storeAndForward,
      endToEnd,
      hasNative: native !== undefined,
      eager: true,
      load: () => transport,
    })
  }

  /** Undefined for an adapter that has not been needed. */
  get status(): AdapterStatus | undefined {
    if (this.running) return { name: this.name, state: 'running' }
    return this.failure === undefined ? undefined : { name: this.name, state: 'failed', details: this.failure }
  }

  async start(host: TransportHost): Promise<void> {
    this.host = host
    if (!this.entry.eager && (await host.native.peers()).length === 0) return
    await this.ready().catch((error: unknown) => {
      // What the operator asked for and can mend stops the start, as a port in use does for libp2p.
      if (hasSymbol(error, 'ERR_LISTEN') || hasSymbol(error, 'ERR_CONFIG')) throw error
    })
  }

  unfinished(): Promise<unknown> | undefined {
    return this.attempt(() => this.running?.unfinished?.())
  }

  async stop(): Promise<void> {
    await this.starting?.catch(() => {})
    this.running = undefined
    await this.stopLoaded()
  }

  reachability(): Partial<Reachability> {
    const texts = (list: string[] = []): string[] => list.filter((each) => typeof each === 'string')
    const checked = ({ addresses, mailboxes, routes }: Partial<Reachability> = {}): Partial<Reachability> => ({
      addresses: texts(addresses),
      mailboxes: texts(mailboxes).filter(isRelayAddress),
      routes: texts(routes),
    })
    return this.attempt(() => checked(this.running?.reachability())) ?? {}
  }

  reaches(peer: Destination): boolean {
    if (this.running) return this.attempt(() => this.running?.reaches(peer)) ?? false
    return peer.routes?.some((route) => this.schemes?.includes(schemeOf(route))) ?? false
  }

  async dial(peer: Destination, greeting: Greeting): Promise<void> {
    const transport = await this.ready()
    await within((this.host as TransportHost).runtime, DIAL_TIMEOUT_MS, (signal) =>
      transport.dial(peer, greeting, signal),
    )
  }

  /** The adapter itself, started. A start that failed is tried again at the next need. */
  ready(): Promise<Transport> {
    return (this.starting ??= this.launch().catch(async (error: unknown) => {
      if (messageOf(error) !== this.failure)
        this.host?.runtime.log.warn({ transport: this.name, details: messageOf(error) }, 'an adapter did not start')
      this.failure = messageOf(error)
      await this.stopLoaded()
      this.starting = undefined
      const mendable = hasSymbol(error, 'ERR_LISTEN') || hasSymbol(error, 'ERR_CONFIG')
      throw mendable
        ? error
        : new MaepError('ERR_UNREACHABLE', `The ${this.name} adapter did not start: ${this.failure}`)
    }))
  }

  private async launch(): Promise<Transport> {
    const host = this.host as TransportHost
    const transport = (this.loaded = await this.entry.load())
    await within(host.runtime, START_TIMEOUT_MS, () => transport.start(host))
    this.running = transport
    host.reachabilityChanged()
    return transport
  }

  private async stopLoaded(): Promise<void> {
    const transport = this.loaded
    this.loaded = undefined
    if (!transport) return
    // The node's own timers have ended by now.
    let cancel = (): void => {}
    const patience = new Promise<void>(
      (resolve) => (cancel = (this.host as TransportHost).runtime.clock.after(STOP_TIMEOUT_MS, resolve)),
    )
    try {
      await Promise.race([transport.stop(), patience])
    } catch (error) {
      this.report(error)
    } finally {
      cancel()
    }
  }

  private nativeStandIn(): NativeProtocol {
    const native = async (): Promise<NativeProtocol> => (await this.ready()).native as NativeProtocol
    return {
      check: async (url, secret) => (await native()).check(url, secret),
      send: async (...args) => {
        const outcome = await (await native()).send(...args)
        // An adapter that names no outcome has claimed no more than that the message left.
        return outcome === 'delivered' || outcome === 'stored' ? outcome : 'sent'
      },
      // An empty answer tells doctor that the adapter has no probe.
      probe: async (...args) => (await native()).probe?.(...args) ?? '',
      call: async (...args) => {
        const protocol = await native()
        if (!protocol.call)
          throw new MaepError('ERR_UNSUPPORTED_PROTOCOL', `${this.name} has no calls. Send a message instead.`)
        return protocol.call(...args)
      },
    }
  }

  private attempt<Result>(step: () => Result): Result | undefined {
    try {
      return step()
    } catch (error) {
      return void this.report(error)
    }
  }

  private report(error: unknown): void {
    this.host?.runtime.log.warn({ transport: this.name, details: messageOf(error) }, 'an adapter failed')
  }
}
