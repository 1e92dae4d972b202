// What an adapter's author writes, for `carrier()` to make a Transport of it.
import type { NativeProtocol } from '../../delivery/native.js'
import type { Destination, Pace, TransportHost } from '../../delivery/transport.js'

export interface Pipes {
  /** Shown as `via`. */
  readonly name: string
  /** Routes with one of these URL schemes are given to `open`. */
  readonly schemes: readonly string[]
  /** At least 128. */
  readonly maxPacketBytes: number
  /** Packets may be lost, repeated or reordered, so the carrier acknowledges and resends them. */
  readonly lossy?: boolean
  /** For pipes that are far slower than TCP. */
  readonly pace?: Pace
  readonly native?: NativeProtocol
  start(host: CarrierHost): Promise<void> | void
  /** Every pipe has been told to close by then. */
  stop(): Promise<void> | void
  /** The URLs at which others can open a pipe to this node. */
  routes(): string[]
  /** What arrives on the pipe goes to `sink`. `signal` aborts if opening takes too long. */
  open(route: string, sink: PipeSink, context: { peer: Destination; signal: AbortSignal }): Promise<Pipe> | Pipe
}

export interface CarrierHost extends TransportHost {
  /** Takes a pipe that anyone at all has opened to this node. */
  accept(pipe: Pipe): PipeSink
}

export interface Pipe {
  /** A failure closes the pipe. If it gives a promise, the packet counts as unsent until that has settled. */
  send(packet: Uint8Array): unknown
  /** Lets what has been sent leave, if it can, and hangs up. It is called once. */
  close(): unknown
}

export interface PipeSink {
  /** Never throws. If it gives a promise, read no more until that has settled. */
  receive(packet: Uint8Array): Promise<void> | undefined
  closed(): void
}
