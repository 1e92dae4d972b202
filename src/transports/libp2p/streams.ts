import type { Connection, Stream, StreamMessageEvent } from '@libp2p/interface'
import { MaepError } from '../../wire/errors.js'
import { GatheredBytes } from '../../wire/gathered-bytes.js'
import { MIB, SECOND } from '../../wire/limits.js'

/** How much is read ahead of the consumer before the stream's flow control holds the sender back. */
const READ_AHEAD_BYTES = MIB
/** For the last bytes to get out before a connection is dropped. */
const GOODBYE_MS = SECOND

export { within } from '../../runtime/deadline.js'

/** Reads until the peer half-closes. */
export async function readToEnd(stream: Stream, maxBytes: number, signal: AbortSignal): Promise<Buffer> {
  signal.throwIfAborted()
  const abort = (): void => stream.abort(signal.reason as Error)
  signal.addEventListener('abort', abort)
  try {
    const gathered = new GatheredBytes()
    for await (const chunk of stream) {
      if (gathered.bytes.length + chunk.byteLength > maxBytes)
        throw new MaepError('ERR_PAYLOAD_TOO_LARGE', `The message is over the limit of ${maxBytes} bytes.`)
      gathered.add(chunk.subarray())
    }
    return gathered.bytes
  } finally {
    signal.removeEventListener('abort', abort)
  }
}

/** A stream's own iterator buffers without limit. This one pauses the stream while its consumer is behind. */
export async function* chunksOf(stream: Stream): AsyncGenerator<StreamMessageEvent['data']> {
  let unread = 0
  const count = ({ data }: StreamMessageEvent): void => {
    unread += data.byteLength
    if (unread > READ_AHEAD_BYTES && stream.readStatus === 'readable') stream.pause()
  }
  stream.addEventListener('message', count)
  try {
    for await (const chunk of stream) {
      const { byteLength } = chunk
      yield chunk
      unread -= byteLength
      if (unread === 0 && stream.readStatus === 'paused') stream.resume()
    }
  } finally {
    stream.removeEventListener('message', count)
  }
}

/** Closes gracefully if the peer plays along, and by force if not. It never rejects. */
export async function hangUp(closable: Stream | Connection): Promise<void> {
  try {
    await closable.close({ signal: AbortSignal.timeout(GOODBYE_MS) })
  } catch (error) {
    closable.abort(error as Error)
  }
}
