import { once } from 'node:events'
import { connect } from 'node:net'
import { formatAddress, type StreamAddress } from '../address.js'
import type { Connection, DialContext } from '../connection.js'
import { VkRpcError } from '../errors.js'
import { greetServer } from './handshake.js'
import type { StreamPolicy } from './policy.js'
import { StreamConnection } from './stream-connection.js'
import { Wire } from './wire.js'

const REASONS: Record<string, string> = {
  ECONNREFUSED: 'connection refused',
  ENOENT: 'there is no such socket',
  ENOTFOUND: 'no host has that name',
  EACCES: 'permission denied',
}

export async function dialStream(
  address: StreamAddress,
  context: DialContext,
  policy: StreamPolicy,
): Promise<Connection> {
  const { clock, signal } = context
  signal?.throwIfAborted()
  const path = address.network === 'unix' ? address.path : undefined
  const socket = connect(address.network === 'unix' ? { path: address.path } : { ...address, noDelay: true })
  let wire: Wire | undefined
  const giveUp = (reason: VkRpcError): void => void (wire ?? socket).destroy(reason)
  const onAbort = (): void => giveUp(new VkRpcError('VKRPC_CLOSED', 'The dial was given up.'))
  const tooLate = `${formatAddress(address)} did not answer within ${policy.handshakeTimeoutMs / 1000} s.`
  const cancel = clock.after(policy.handshakeTimeoutMs, () => giveUp(new VkRpcError('VKRPC_PEER_SILENT', tooLate)))
  signal?.addEventListener('abort', onAbort)
  try {
    await once(socket, 'connect').catch((error: NodeJS.ErrnoException) => {
      if (error instanceof VkRpcError) throw error
      const details = `Cannot connect to ${formatAddress(address)}: ${REASONS[error.code ?? ''] ?? error.message}.`
      throw new VkRpcError('VKRPC_CONNECT_FAILED', details, { cause: error })
    })
    wire = new Wire(socket, 'client', path)
    const agreement = await greetServer({ wire, policy, clock }, context.key)
    return new StreamConnection({ ...context, wire, agreement, readTimeoutMs: policy.readTimeoutMs, side: 'client' })
  } catch (error) {
    socket.destroy()
    throw error
  } finally {
    cancel()
    signal?.removeEventListener('abort', onAbort)
  }
}
