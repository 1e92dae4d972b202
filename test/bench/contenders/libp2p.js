// The ceiling: maepd's TCP, Noise and yamux with nothing on top. One write carries all the lines of a turn.
import '../../../dist/runtime/polyfills.js'
import { yamux } from '@chainsafe/libp2p-yamux'
import { tcp } from '@libp2p/tcp'
import { multiaddr } from '@multiformats/multiaddr'
import { createLibp2p } from 'libp2p'
import { tunedNoise } from '../../../dist/transports/libp2p/tuned-noise.js'
import { batchWindowUpdates } from '../../../dist/transports/libp2p/window-updates.js'

const PROTOCOL = '/bench/echo/1.0.0'

const start = (listen) =>
  createLibp2p({
    addresses: { listen },
    transports: [tcp()],
    connectionEncrypters: [tunedNoise],
    streamMuxers: [yamux()],
    connectionMonitor: { enabled: false },
  })

/** Hands each JSON line that arrives to `receive`, and gives the function that sends one. */
function exchangeLines(stream, receive) {
  batchWindowUpdates(stream)
  let [unread, unsent] = ['', '']
  stream.addEventListener('message', ({ data }) => {
    const lines = (unread + Buffer.from(data.subarray()).toString('latin1')).split('\n')
    unread = lines.pop()
    for (const line of lines) receive(JSON.parse(line))
  })
  const flush = () => {
    stream.send(Buffer.from(unsent, 'latin1'))
    unsent = ''
  }
  return (value) => {
    if (unsent === '') setImmediate(flush)
    unsent += `${JSON.stringify(value)}\n`
  }
}

/** `answer(value, send)` lets another contender do something before the echo. */
export async function serve({ answer = (value, send) => send(value) }) {
  const node = await start(['/ip4/127.0.0.1/tcp/0'])
  await node.handle(PROTOCOL, (stream) => {
    const send = exchangeLines(stream, (value) => answer(value, send))
  })
  return node.getMultiaddrs()[0].toString()
}

export async function connect(address) {
  const node = await start([])
  const waiting = []
  const send = exchangeLines(await node.dialProtocol(multiaddr(address), PROTOCOL), ({ text }) => waiting.shift()(text))
  return (text) =>
    new Promise((resolve) => {
      waiting.push(resolve)
      send({ text })
    })
}
