import { once } from 'node:events'
import { lstat, rm } from 'node:fs/promises'
import { connect, createServer, type AddressInfo, type Server, type Socket } from 'node:net'
import type { StreamAddress } from '../address.js'
import type { ListenContext, Listener } from '../connection.js'
import { VkRpcError } from '../errors.js'
import { greetClient } from './handshake.js'
import type { StreamPolicy } from './policy.js'
import { StreamConnection } from './stream-connection.js'
import { Wire } from './wire.js'

/** Sockets that have not finished the handshake. One more pushes out the oldest, so idle ones cannot keep a client out. */
export const MAX_STRANGERS = 512

/** Rejects with the system's own error, such as EADDRINUSE. */
export async function listenStream(
  address: StreamAddress,
  context: ListenContext,
  policy: StreamPolicy,
): Promise<Listener> {
  const path = address.network === 'unix' ? address.path : undefined
  if (path !== undefined) await removeIfAbandoned(path)
  const server = createServer({ noDelay: true })
  server.listen(address.network === 'unix' ? { path } : { host: address.host, port: address.port })
  await once(server, 'listening')
  return new StreamListener(server, path, context, policy)
}

class StreamListener implements Listener {
  readonly port: number
  /** Oldest first. */
  private readonly strangers = new Set<Wire>()
  private readonly connections = new Set<StreamConnection>()
  private readonly closed: Promise<unknown>

  constructor(
    private readonly server: Server,
    private readonly path: string | undefined,
    private readonly context: ListenContext,
    private readonly policy: StreamPolicy,
  ) {
    this.port = path === undefined ? (server.address() as AddressInfo).port : 0
    this.closed = new Promise((resolve) => server.once('close', resolve))
    server.on('connection', (socket) => void this.accept(socket))
    server.on('error', (cause) =>
      context.refused(new VkRpcError('VKRPC_OVERLOADED', `Cannot accept a client: ${cause.message}.`, { cause }), ''),
    )
  }

  stopAccepting(): void {
    if (this.server.listening) this.server.close()
  }

  async close(): Promise<void> {
    this.stopAccepting()
    for (const wire of this.strangers) wire.destroy(new VkRpcError('VKRPC_CLOSED', 'The server has closed.'))
    await Promise.all([this.closed, ...[...this.connections].map((connection) => connection.close())])
  }

  private async accept(socket: Socket): Promise<void> {
    const { context, policy, strangers } = this
    const wire = new Wire(socket, 'server', this.path)
    const tooLate = `The client did not finish the handshake within ${policy.handshakeTimeoutMs / 1000} s.`
    const cancel = context.clock.after(policy.handshakeTimeoutMs, () =>
      wire.destroy(new VkRpcError('VKRPC_PEER_SILENT', tooLate)),
    )
    if (strangers.add(wire).size > MAX_STRANGERS) this.pushOutOldest()
    try {
      const agreement = await greetClient({ wire, policy, clock: context.clock }, () => context.keys())
      if (this.connections.size >= context.maxConnections)
        throw new VkRpcError('VKRPC_OVERLOADED', `${context.maxConnections} clients are connected already.`)
      const { readTimeoutMs } = policy
      const connection = new StreamConnection({ ...context, wire, agreement, readTimeoutMs, side: 'server' })
      this.connections.add(connection)
      void wire.closed.then(() => this.connections.delete(connection))
    } catch (cause) {
      socket.destroy()
      const reason =
        cause instanceof VkRpcError ? cause : new VkRpcError('VKRPC_BAD_HANDSHAKE', 'The set-up failed.', { cause })
      context.refused(reason, wire.remote)
    } finally {
      cancel()
      strangers.delete(wire)
    }
  }

  private pushOutOldest(): void {
    const oldest = this.strangers.values().next().value as Wire
    this.strangers.delete(oldest)
    oldest.destroy(new VkRpcError('VKRPC_OVERLOADED', `${MAX_STRANGERS} newer clients are in their handshakes.`))
  }
}

/** A crash leaves the socket's file behind. One that still answers, or any other kind of file, stays. */
async function removeIfAbandoned(path: string): Promise<void> {
  if (!(await lstat(path).catch(() => undefined))?.isSocket()) return
  const probe = connect(path)
  try {
    await once(probe, 'connect')
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'ECONNREFUSED') await rm(path, { force: true })
  } finally {
    probe.destroy()
  }
}
