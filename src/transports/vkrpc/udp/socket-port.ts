import { createSocket, type Socket } from 'node:dgram'
import { once } from 'node:events'
import type { Clock } from '../../../runtime/clock.js'
import { Recent } from '../../../runtime/recent.js'
import { ownPid, writePid } from '../tl/pid.js'
import { TlWriter } from '../tl/writer.js'
import { ipOf, portOf, toAddress } from './addresses.js'
import { UdpCounters } from './drops.js'
import type { Endpoint, Port } from './endpoint.js'

/** Room for a peer's whole window at once. The kernel may grant less, which costs resends and nothing else. */
const SOCKET_BUFFER_BYTES = 4 * 2 ** 20

export interface UdpOptions {
  /** Where traffic and drops are counted. Several listeners and connections may share one. */
  readonly counters?: UdpCounters
  /** Where a client binds. By default the system picks a port, and the address that leads to the server. */
  readonly local?: { readonly host: string; readonly port: number }
  /** Stands in for a bad network: it sees each datagram, and calls `pass` never, once or more, now or later. */
  readonly impair?: (pass: () => void, direction: 'in' | 'out') => void
}

/** The start time last used at each address. A peer tells lives apart by it, so a second life needs a later one. */
const startTimes = new Recent<number>(1024)

function newPid(ip: string, port: number, clock: Clock): Buffer {
  const utime = Math.max(Math.floor(clock.now() / 1000), (startTimes.get(`${ip}:${port}`) ?? 0) + 1)
  startTimes.set(`${ip}:${port}`, utime)
  const own = ownPid(ip, port)
  return writePid(new TlWriter(), { ...own, pid: own.pid || 1, utime }).finish()
}

/** Binds to `local`, and with `peer` takes datagrams from there alone. Both have IP addresses, not names. */
export async function openSocket(local?: { ip: string; port: number }, peer?: number): Promise<Socket> {
  // Node's own lookup would put off every send by a tick.
  const socket = createSocket({ type: 'udp4', lookup: (ip, _options, done) => done(null, ip, 4) })
  const step = (event: string, begin: () => unknown): Promise<unknown> =>
    Promise.all([once(socket, event), new Promise((resolve) => resolve(begin()))])
  try {
    if (local) await step('listening', () => socket.bind(local.port, local.ip))
    if (peer !== undefined) await step('connect', () => socket.connect(portOf(peer), ipOf(peer)))
  } catch (error) {
    socket.close()
    throw error
  }
  try {
    socket.setRecvBufferSize(SOCKET_BUFFER_BYTES)
  } catch {
    // Linux grants what it can. Other systems refuse, and keep their default.
  }
  return socket
}

export class SocketPort implements Port {
  readonly pid: Buffer
  readonly counters: UdpCounters
  readonly number: number
  private closing?: Promise<void>
  private lastTarget = { address: 0, ip: '', port: 0 }

  /** `peer` is the address that the socket is connected to, if it is. */
  constructor(
    private readonly socket: Socket,
    clock: Clock,
    private readonly options: UdpOptions,
    private readonly peer?: number,
  ) {
    const { address, port } = socket.address()
    this.pid = newPid(address, port, clock)
    this.number = port
    this.counters = options.counters ?? new UdpCounters()
    // A datagram that cannot be sent is one more that is lost.
    socket.on('error', () => {})
  }

  feed(endpoint: Endpoint): void {
    const { impair } = this.options
    let last = { ip: '', port: 0, address: 0 }
    this.socket.on('message', (datagram, { address: ip, port }) => {
      // Port 0 can only be forged, and cannot be answered.
      if (port === 0) return this.counters.drop('wrong-address')
      if (ip !== last.ip || port !== last.port) last = { ip, port, address: toAddress(ip, port) }
      const from = last.address
      if (impair) impair(() => endpoint.receive(datagram, from), 'in')
      else endpoint.receive(datagram, from)
    })
  }

  send(datagram: Buffer, to: number): void {
    if (this.options.impair) this.options.impair(() => this.write(datagram, to), 'out')
    else this.write(datagram, to)
  }

  /** Waits a turn, so that the last datagrams leave. */
  close(): Promise<void> {
    return (this.closing ??= new Promise((resolve) => setImmediate(() => this.socket.close(resolve))))
  }

  private write(datagram: Buffer, to: number): void {
    if (this.closing) return
    if (this.peer !== undefined) return this.socket.send(datagram)
    if (to !== this.lastTarget.address) this.lastTarget = { address: to, ip: ipOf(to), port: portOf(to) }
    this.socket.send(datagram, this.lastTarget.port, this.lastTarget.ip)
  }
}
