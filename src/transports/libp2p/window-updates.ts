import type { Stream } from '@libp2p/interface'

interface YamuxStream {
  recvWindow?: number
  recvWindowCapacity?: number
  sendWindowUpdate?(): void
}

/**
 * js-libp2p's yamux answers every data frame with a window update, which doubles the packets of a conversation.
 * This makes a stream wait until a quarter of its window is used, much as Go's does. It leaves alone a stream that it
 * does not recognise.
 */
export function batchWindowUpdates(stream: Stream): void {
  const yamux = stream as YamuxStream
  const sendWindowUpdate = yamux.sendWindowUpdate?.bind(yamux)
  if (!sendWindowUpdate) return
  yamux.sendWindowUpdate = () => {
    const { recvWindow = 0, recvWindowCapacity = 0 } = yamux
    if (recvWindowCapacity <= recvWindow * 0.75) sendWindowUpdate()
  }
}
