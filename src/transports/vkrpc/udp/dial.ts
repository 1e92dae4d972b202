import type { Socket } from 'node:dgram'
import type { Connection, DialContext } from '../connection.js'
import { udpNeedsKey, VkRpcError } from '../errors.js'
import { addressText, resolveIPv4, toAddress, type HostAndPort } from './addresses.js'
import { ClientEnd } from './client-end.js'
import { openSocket, SocketPort, type UdpOptions } from './socket-port.js'

/** The system reports a closed port ahead of datagrams that came before it. They get this long to be read. */
const REFUSAL_DELAY_MS = 20

/** Sends nothing: the first message is also the handshake. */
export async function dialUdp(
  target: HostAndPort,
  context: DialContext,
  options: UdpOptions = {},
): Promise<Connection> {
  const { key, clock, signal } = context
  if (!key) throw udpNeedsKey()
  const socket = await connectSocket(target, options)
  if (signal?.aborted) {
    socket.close()
    throw signal.reason
  }
  const { address, port: serverPort } = socket.remoteAddress()
  const server = toAddress(address, serverPort)
  const port = new SocketPort(socket, clock, options, server)
  let cancelRefusal: (() => void) | undefined
  const end = new ClientEnd(port, context, server, key, () => {
    cancelRefusal?.()
    return port.close()
  })
  port.feed(end)
  socket.on('error', (cause: NodeJS.ErrnoException) => {
    if (cause.code !== 'ECONNREFUSED' || end.connection.hasEnded) return
    cancelRefusal ??= clock.after(REFUSAL_DELAY_MS, () => {
      end.drain()
      const code = end.hasHeard ? 'VKRPC_CONNECTION_LOST' : 'VKRPC_CONNECT_FAILED'
      end.connection.end(new VkRpcError(code, `Nothing listens for UDP at ${addressText(server)}.`, { cause }), false)
    })
  })
  end.connection.start(context.attach)
  return end.connection
}

async function connectSocket({ host, port }: HostAndPort, { local }: UdpOptions): Promise<Socket> {
  try {
    const from = local && { ip: await resolveIPv4(local.host), port: local.port }
    return await openSocket(from, toAddress(await resolveIPv4(host), port))
  } catch (cause) {
    if (cause instanceof VkRpcError) throw cause
    const why = (cause as Error).message
    throw new VkRpcError('VKRPC_CONNECT_FAILED', `Cannot reach ${host}:${port} over UDP: ${why}.`, { cause })
  }
}
