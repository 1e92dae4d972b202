import type { Socket } from 'node:net'
import { basename } from 'node:path'
import { hostAndPort } from '../address.js'
import { hex32, VkRpcError } from '../errors.js'
import { ipToNumber } from '../tl/pid.js'
import { MAX_GREETING_BYTES } from './greetings.js'
import { PacketReader } from './packet-reader.js'
import { PacketWriter } from './packet-writer.js'
import { PacketType } from './packet.js'

/** An end of a socket, as version 0 puts it into its keys. */
export interface End {
  ip: number
  port: number
}

/** A connected socket with its packet reader and writer. The handshake uses it step by step, and then hands it on. */
export class Wire {
  readonly reader = new PacketReader(MAX_GREETING_BYTES)
  readonly writer = new PacketWriter()
  readonly network: 'tcp' | 'unix'
  readonly remote: string
  /** Of both ends. A Unix socket has none. */
  readonly addresses: readonly string[]
  readonly ends: { client: End; server: End }
  /** Whoever has the wire at the moment sets these two. */
  onData: () => void = () => {}
  onEnd: (reason: VkRpcError) => void = () => {}
  readonly closed: Promise<void>
  private ending?: VkRpcError

  constructor(
    readonly socket: Socket,
    side: 'client' | 'server',
    path?: string,
  ) {
    const { localAddress = '', localPort = 0, remoteAddress = '', remotePort = 0 } = socket
    const local = { ip: ipToNumber(localAddress), port: localPort }
    const remote = { ip: ipToNumber(remoteAddress), port: remotePort }
    this.ends = side === 'client' ? { client: local, server: remote } : { client: remote, server: local }
    if (path !== undefined) this.ends.server.port = portInPath(path)
    this.network = path === undefined ? 'tcp' : 'unix'
    this.remote = path ?? hostAndPort(remoteAddress, remotePort)
    this.addresses = path === undefined ? [localAddress, remoteAddress] : []
    this.closed = new Promise((resolve) => socket.once('close', () => resolve()))
    socket.on('data', (chunk: Buffer) => {
      if (this.ending) return
      this.reader.push(chunk)
      this.onData()
    })
    socket.on('error', (cause) => this.end(lost(`The connection failed: ${cause.message}.`, cause)))
    for (const event of ['end', 'close']) socket.on(event, () => this.end(lost('The peer closed the connection.')))
  }

  /** Set once nothing more will be read. */
  get endedBy(): VkRpcError | undefined {
    return this.ending
  }

  /** Stops the reading, and leaves the socket to the caller. */
  end(reason: VkRpcError): void {
    if (!this.ending) this.onEnd((this.ending = reason))
  }

  destroy(reason: VkRpcError): void {
    this.end(reason)
    this.socket.destroy()
  }

  sendGreeting(name: 'nonce' | 'handshake', body: Buffer): void {
    this.writer.add(PacketType[name], [body])
    this.socket.write(this.writer.flush())
  }

  async readGreeting(name: 'nonce' | 'handshake'): Promise<Buffer> {
    const { type, body } = await this.until(() => this.reader.take())
    if (type === PacketType[name]) return body
    throw new VkRpcError('VKRPC_BAD_HANDSHAKE', `A ${name} packet was due, and one of type ${hex32(type)} came.`)
  }

  /** Reads until `attempt` gives something. */
  async until<Value>(attempt: () => Value | undefined): Promise<Value> {
    for (;;) {
      const value = attempt()
      if (value !== undefined) return value
      if (this.ending) throw this.ending
      await new Promise<void>((resolve) => (this.onEnd = this.onData = () => resolve()))
    }
  }
}

function lost(message: string, cause?: Error): VkRpcError {
  return new VkRpcError('VKRPC_CONNECTION_LOST', message, cause && { cause })
}

/** Engines name their sockets after their ports, and version 0 counts such a name as one. */
function portInPath(path: string): number {
  const name = basename(path)
  return /^\d{1,5}$/.test(name) && Number(name) <= 0xffff ? Number(name) : 0
}
