import type { Socket } from 'node:net'
import { buildFrame, type FrameInput } from './builder.js'
import { UepsError } from './errors.js'
import type { Frame } from './frame.js'
import type { MacKey } from './mac-key.js'
import { FrameReader, type ReaderOptions, type UnverifiedFrame } from './reader.js'

/** A peer that leaves this much unread has stopped reading, and is hung up on. */
export const MAX_UNSENT_BYTES = 16 * 1024 * 1024
/** How long the last frames have to leave a connection that is closing. */
const LINGER_MS = 1000
const KEEP_ALIVE_MS = 30_000

export interface Receiving<Peer> extends ReaderOptions {
  /** Takes each verified frame. If it gives a promise, the connection reads no more until that has settled. */
  onFrame?: (frame: Frame, connection: Connection<Peer>) => unknown
  /** Hears of each frame that was refused, and of what `onFrame` threw. UEPS has no way to tell the sender. */
  onError?: (error: Error, address: string) => void
}

/** A TCP connection to a peer whose key is known. Frames go both ways. */
export class Connection<Peer = undefined> {
  /** Resolves once the connection is gone, whichever side ended it. */
  readonly closed: Promise<void>
  readonly address: string

  constructor(
    private readonly socket: Socket,
    private readonly key: MacKey,
    /** On a listener's side, the peer whose secret the first good frame proved. */
    readonly peer: Peer,
  ) {
    this.address = socket.remoteAddress ?? ''
    this.closed = whenClosed(socket)
  }

  get open(): boolean {
    return this.socket.writable
  }

  /** Resolves once the system has taken the frame. Whether the peer reads or accepts it, UEPS never says. */
  async send(input: FrameInput): Promise<void> {
    const bytes = buildFrame(input, this.key)
    if (this.socket.writableLength > MAX_UNSENT_BYTES) this.socket.destroy()
    if (!this.open) throw new UepsError('UEPS_CLOSED', 'The connection is closed.')
    // The frames of one turn go in one write.
    this.socket.cork()
    process.nextTick(() => this.socket.uncork())
    await new Promise<void>((resolve, reject) =>
      this.socket.write(bytes, (error) => {
        if (!error && !this.socket.destroyed) resolve()
        else reject(new UepsError('UEPS_CLOSED', 'The connection closed before the frame had left.'))
      }),
    )
  }

  /** Lets what has been sent leave, and hangs up. */
  close(): Promise<void> {
    return hangUp(this.socket)
  }
}

function hangUp(socket: Socket): Promise<void> {
  const linger = setTimeout(() => socket.destroy(), LINGER_MS)
  socket.end()
  return whenClosed(socket).then(() => clearTimeout(linger))
}

function whenClosed(socket: Socket): Promise<void> {
  return new Promise((resolve) => (socket.closed ? resolve() : socket.once('close', () => resolve())))
}

/** Gives `take` each well-formed frame in turn, until the socket ends or its bytes are not UEPS. It never rejects. */
export async function readSocket(
  socket: Socket,
  options: Pick<Receiving<unknown>, 'strict' | 'onError'>,
  take: (frame: UnverifiedFrame) => Promise<unknown>,
): Promise<void> {
  const address = socket.remoteAddress ?? ''
  const report = (error: unknown): void => options.onError?.(error as Error, address)
  const reader = new FrameReader(options)
  socket.setNoDelay(true).setKeepAlive(true, KEEP_ALIVE_MS)
  socket.on('error', () => {})
  try {
    for await (const chunk of socket.iterator({ destroyOnReturn: false })) {
      reader.push(chunk as Buffer)
      for (let frame; (frame = reader.next());) await take(frame).catch(report)
    }
    reader.end()
  } catch (error) {
    socket.destroy()
    if (error instanceof UepsError) report(error)
  }
  await hangUp(socket)
}
