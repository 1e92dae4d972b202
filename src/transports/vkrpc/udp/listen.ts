import type { ListenContext, Listener } from '../connection.js'
import { addressesToBind, resolveIPv4, type HostAndPort } from './addresses.js'
import { UdpCounters } from './drops.js'
import { ServerEnd } from './server-end.js'
import { openSocket, SocketPort, type UdpOptions } from './socket-port.js'
import type { UdpConnection } from './udp-connection.js'

export interface UdpListener extends Listener {
  readonly counters: UdpCounters
}

export async function listenUdp(
  { host, port }: HostAndPort,
  context: ListenContext,
  options: UdpOptions = {},
): Promise<UdpListener> {
  const counters = options.counters ?? new UdpCounters()
  const ports: SocketPort[] = []
  const closePorts = (): Promise<unknown> => Promise.all(ports.map((each) => each.close()))
  try {
    for (const ip of addressesToBind(await resolveIPv4(host))) {
      const socket = await openSocket({ ip, port: ports[0]?.number ?? port })
      ports.push(new SocketPort(socket, context.clock, { ...options, counters }))
    }
  } catch (error) {
    await closePorts()
    throw error
  }

  const connections = new Set<UdpConnection>()
  const ends = ports.map((each) => {
    const end = new ServerEnd(each, context, connections)
    each.feed(end)
    return end
  })
  const stopAccepting = (): void => ends.forEach((end) => end.stopAccepting())
  return {
    port: ports[0]!.number,
    counters,
    stopAccepting,
    async close() {
      stopAccepting()
      await Promise.all([...connections].map((connection) => connection.close()))
      await closePorts()
    },
  }
}
