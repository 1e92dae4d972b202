// Ways on loopback that a test can cut, and make lossy.
import { createSocket } from 'node:dgram'
import { once } from 'node:events'
import { connect, createServer } from 'node:net'
import { defer } from '../../support/cleanup.js'
import { Dice } from '../../support/dice.js'

const HOST = '127.0.0.1'

/** Drops `loss` of the datagrams each way, and those that `blocks(bytes)` picks. It notes the `largest` that came. */
export async function udpProxy(targetPort, { loss = 0, seed = 1 } = {}) {
  const dice = new Dice(seed)
  const front = createSocket('udp4')
  const backs = new Map()
  const proxy = { loss, blocks: () => false, seen: 0, lost: 0, largest: 0 }
  const pass = (bytes, socket, port) => {
    proxy.seen++
    proxy.largest = Math.max(proxy.largest, bytes.length)
    if (dice.chance(proxy.loss) || proxy.blocks(bytes)) proxy.lost++
    else socket.send(bytes, port, HOST)
  }
  front.on('message', (bytes, { port }) => {
    if (!backs.has(port)) {
      const back = createSocket('udp4').on('message', (answer) => pass(answer, front, port))
      backs.set(port, back.bind(0, HOST))
    }
    pass(bytes, backs.get(port), targetPort)
  })
  await once(front.bind(0, HOST), 'listening')
  defer(() => [front, ...backs.values()].forEach((socket) => socket.close()))
  const { port } = front.address()
  return Object.assign(proxy, { port, url: `courier://${HOST}:${port}` })
}

/** Leads to `targetPort`, which may be set later. `cut()` resets every connection, and new ones until `mend()`. */
export async function tcpProxy() {
  const sockets = new Set()
  let isCut = false
  const server = createServer((near) => {
    if (isCut || !proxy.targetPort) return near.destroy()
    const far = connect(proxy.targetPort, HOST)
    for (const [from, to] of [
      [near, far],
      [far, near],
    ]) {
      sockets.add(from.setNoDelay())
      from.on('error', () => {}).on('close', () => (sockets.delete(from), to.destroy()))
      from.pipe(to)
    }
  })
  await once(server.listen(0, HOST), 'listening')
  const proxy = {
    port: server.address().port,
    cut() {
      isCut = true
      for (const socket of sockets) socket.destroy()
    },
    mend: () => void (isCut = false),
  }
  defer(() => (proxy.cut(), server.close()))
  return proxy
}
