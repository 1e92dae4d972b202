import { once, type EventEmitter } from 'node:events'
import { createRequire } from 'node:module'
import type { Server, Socket } from 'node:net'
import type { Listener, Transport } from '@libp2p/interface'
import { webSockets as stockWebSockets } from '@libp2p/websockets'
import type { Multiaddr } from '@multiformats/multiaddr'
import { MIB, SECOND } from '../../wire/limits.js'

/** Noise sends at most 64 KiB at a time. The default would let a stranger make us hold 100 MiB. */
const MAX_MESSAGE_BYTES = MIB
const FIRST_BYTE_TIMEOUT_MS = 10 * SECOND
const ABNORMAL_CLOSURE = 1006

/** What we use of `ws`, which comes without types. */
interface StockSocket extends EventEmitter {
  binaryType: string
  close(code?: number): void
  terminate(): void
}

const { WebSocket } = createRequire(import.meta.url)('ws') as { WebSocket: new (...args: unknown[]) => StockSocket }

class SturdySocket extends WebSocket {
  constructor(...args: unknown[]) {
    super(...args)
    // libp2p does not listen for errors, so one bad frame would end the process.
    this.on('error', () => this.terminate())
  }

  /** libp2p aborts with a code that may not be sent, which would throw and leave the socket open. */
  override close(code?: number): void {
    if (code === ABNORMAL_CLOSURE) this.terminate()
    else super.close(code)
  }
}

interface StockTransport extends Transport {
  _connect(address: Multiaddr, options: { signal?: AbortSignal }): Promise<StockSocket>
}

interface StockListener extends Listener {
  server: Server
  sockets: Set<Socket>
  wsServer: { options: object }
}

/** libp2p's WebSocket transport on sockets of our own. It would dial with the global `WebSocket`, which Node 20 lacks. */
export function webSockets(components: Parameters<ReturnType<typeof stockWebSockets>>[0]): Transport {
  const transport = stockWebSockets()(components) as StockTransport
  const createListener = transport.createListener.bind(transport)
  transport.createListener = (options) => harden(createListener(options) as StockListener)
  transport._connect = async (address, { signal }) => {
    const socket = new SturdySocket(urlOf(address), { maxPayload: MAX_MESSAGE_BYTES, perMessageDeflate: false })
    socket.binaryType = 'arraybuffer'
    try {
      await once(socket, 'open', { signal })
      return socket
    } catch (error) {
      socket.terminate()
      throw error
    }
  }
  return transport
}

function harden(listener: StockListener): Listener {
  Object.assign(listener.wsServer.options, { WebSocket: SturdySocket, maxPayload: MAX_MESSAGE_BYTES })
  // The listener notices a socket only at its first byte. A silent one would stay for ever, and hold up a stop.
  listener.server.on('connection', (socket) => {
    const timer = setTimeout(() => socket.bytesRead === 0 && socket.destroy(), FIRST_BYTE_TIMEOUT_MS)
    listener.sockets.add(socket)
    socket.once('close', () => {
      clearTimeout(timer)
      listener.sockets.delete(socket)
    })
  })
  return listener
}

function urlOf(address: Multiaddr): string {
  const parts = new Map(address.getComponents().map(({ name, value }) => [name, value]))
  const [{ name, value } = { name: '', value: '' }] = address.getComponents()
  const host = parts.get('sni') ?? (name === 'ip6' ? `[${value}]` : value)
  return `${parts.has('tls') || parts.has('wss') ? 'wss' : 'ws'}://${host}:${parts.get('tcp')}`
}
