// A third-party adapter that carries MAEP over plain UDP: createNode({ transports: [udp({ host, port })] }).
import { createSocket } from 'node:dgram'
import { once } from 'node:events'
import { carrier } from 'maepd/contract'

export function udp({ host, port = 0 }) {
  let listener
  const accepted = new Map()

  // Closing at once would drop the last packet, which is the one that says goodbye.
  const closeSoon = (socket) => new Promise((resolve) => setImmediate(() => socket.close(resolve)))

  return carrier({
    name: 'udp',
    schemes: ['udp'],
    maxPacketBytes: 1200,
    lossy: true,

    async start(node) {
      listener = createSocket('udp4').bind(port, host)
      await once(listener, 'listening')
      listener.on('error', () => {})
      listener.on('message', (packet, from) => {
        const source = `${from.address}:${from.port}`
        if (!accepted.has(source)) {
          const send = (answer) => listener.send(answer, from.port, from.address)
          accepted.set(source, node.accept({ send, close: () => accepted.delete(source) }))
        }
        accepted.get(source).receive(packet)
      })
    },

    stop: () => closeSoon(listener),

    routes: () => [`udp://${host}:${listener.address().port}`],

    async open(route, sink) {
      const url = new URL(route)
      const socket = createSocket('udp4', (packet) => sink.receive(packet)).on('error', () => sink.closed())
      try {
        socket.connect(Number(url.port), url.hostname)
        await once(socket, 'connect')
      } catch (error) {
        socket.close()
        throw error
      }
      return { send: (packet) => socket.send(packet), close: () => closeSoon(socket) }
    },
  })
}
