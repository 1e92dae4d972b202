// Two bounds that the library's yamux lacks. Anyone who can connect reaches it, before any hello.
import { yamux, type YamuxMuxerInit } from '@chainsafe/libp2p-yamux'
import type { MessageStream } from '@libp2p/interface'
import { boundPieces, type Pieces } from './pieces.js'

const HEADER_BYTES = 12
/** Streams stop writing to a full connection, so these are nearly all answers to what the peer goes on sending. */
const MAX_UNREAD_FRAMES = 16_384

interface Muxer {
  decoder?: { buffer?: Pieces }
  send?: (frame: unknown) => boolean
}

export function boundedYamux(windowBytes: number, init: YamuxMuxerInit): ReturnType<typeof yamux> {
  return () => {
    const factory = yamux({ ...init, streamOptions: { ...init.streamOptions, maxStreamWindowSize: windowBytes } })()
    const create = factory.createStreamMuxer.bind(factory)
    factory.createStreamMuxer = (connection) => {
      const muxer = create(connection)
      const inside = muxer as unknown as Muxer
      // It keeps a frame until all of it has come, and believes any length up to 4 GiB.
      boundPieces(inside.decoder?.buffer, HEADER_BYTES + windowBytes)
      boundUnread(inside, connection)
      return muxer
    }
    return factory
  }
}

/** It answers every ping, and keeps the answers for a peer that reads none. */
function boundUnread(muxer: Muxer, connection: MessageStream): void {
  const send = muxer.send?.bind(muxer)
  if (!send) return
  let unread = 0
  connection.addEventListener('drain', () => (unread = 0))
  muxer.send = (frame) => {
    const hasRoom = send(frame)
    if (hasRoom) unread = 0
    else if (++unread === MAX_UNREAD_FRAMES) connection.abort(new Error('the peer writes and does not read'))
    return hasRoom
  }
}
