import type { Reachability } from '../../contacts/card.js'
import { schemeOf } from '../../contacts/contact.js'
import type { NativeProtocol } from '../../delivery/native.js'
import type { Destination, Greeting, Transport, TransportHost } from '../../delivery/transport.js'
import type { Cancel } from '../../runtime/clock.js'
import { within } from '../../runtime/deadline.js'
import { MaepError, messageOf } from '../../wire/errors.js'
import { SECOND } from '../../wire/limits.js'
import { PipeLink } from './pipe-link.js'
import type { Pipe, Pipes, PipeSink } from './pipes.js'

/** The handshake's packets are not cut up. */
const MIN_PACKET_BYTES = 128
/** For opening a pipe, the handshake and hello together. A slow carrier gets two of its own ack time-outs. */
const DIAL_TIMEOUT_MS = 6 * SECOND
/** Pipes that have not earned an admission. One more pushes out the oldest, so idle ones cannot keep a contact out. */
export const MAX_STRANGERS = 128
const MAX_REASON_CHARS = 400

/** Makes a Transport of anything that moves packets. It proves both identities, and seals and cuts up what it carries. */
export function carrier(pipes: Pipes): Transport {
  if (!Number.isInteger(pipes.maxPacketBytes) || pipes.maxPacketBytes < MIN_PACKET_BYTES) {
    const details = `maxPacketBytes of ${pipes.name} must be an integer of at least ${MIN_PACKET_BYTES}, not ${pipes.maxPacketBytes}.`
    throw new MaepError('ERR_CONFIG', details)
  }
  return new Carrier(pipes)
}

class Carrier implements Transport {
  readonly name: string
  readonly schemes: readonly string[]
  readonly native?: NativeProtocol
  private readonly dialTimeoutMs: number
  private host?: TransportHost
  private readonly links = new Set<PipeLink>()
  /** Oldest first, each with the way to cancel its deadline. */
  private readonly strangers = new Map<PipeLink, Cancel>()

  constructor(private readonly pipes: Pipes) {
    ;({ name: this.name, schemes: this.schemes, native: this.native } = pipes)
    this.dialTimeoutMs = Math.max(DIAL_TIMEOUT_MS, 2 * (pipes.pace?.ackTimeoutMs ?? 0))
  }

  async start(host: TransportHost): Promise<void> {
    this.host = host
    await this.pipes.start({ ...host, accept: (pipe) => this.accept(host, pipe) })
  }

  async stop(): Promise<void> {
    this.host = undefined
    for (const link of this.links) link.close()
    await this.pipes.stop()
  }

  reachability(): Partial<Reachability> {
    return { routes: this.pipes.routes() }
  }

  reaches(peer: Destination): boolean {
    return this.routesTo(peer).length > 0
  }

  async dial(peer: Destination, greeting: Greeting, signal: AbortSignal): Promise<void> {
    const reasons = []
    for (const route of this.routesTo(peer)) {
      const { host } = this
      if (!host) break
      const link = this.newLink(host)
      const attempt = async (limit: AbortSignal): Promise<void> =>
        link.greet(await this.pipes.open(route, link, { peer, signal: limit }), peer.identityKey, greeting)
      try {
        return await within(host.runtime, this.dialTimeoutMs, attempt, { signal })
      } catch (error) {
        link.close()
        signal.throwIfAborted()
        // The peer itself has answered, and would say the same by any other route.
        if (link.hasReply) throw error
        reasons.push(`${route}: ${messageOf(error)}`)
      }
    }
    throw new MaepError('ERR_UNREACHABLE', reasons.join('; ').slice(0, MAX_REASON_CHARS))
  }

  private routesTo({ routes = [] }: Destination): string[] {
    return [...new Set(routes)].filter((route) => this.schemes.includes(schemeOf(route)))
  }

  private accept(host: TransportHost, pipe: Pipe): PipeSink {
    const link = this.newLink(host)
    const cancel = host.runtime.after(2 * this.dialTimeoutMs, () => link.close())
    this.strangers.set(link, cancel)
    link.listen(pipe, () => this.forgetStranger(link))
    if (this.host !== host) link.close()
    if (this.strangers.size > MAX_STRANGERS) (this.strangers.keys().next().value as PipeLink).close()
    return link
  }

  private newLink(host: TransportHost): PipeLink {
    const link = new PipeLink(this.pipes, host, (closed) => {
      this.links.delete(closed)
      this.forgetStranger(closed)
    })
    this.links.add(link)
    return link
  }

  private forgetStranger(link: PipeLink): void {
    this.strangers.get(link)?.()
    this.strangers.delete(link)
  }
}
