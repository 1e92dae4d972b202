// The contacts of the scale row, as real nodes in one process.
import { once } from 'node:events'
import { connect, createServer } from 'node:net'
import { join } from 'node:path'
import { createNode } from '../../../dist/index.js'
import { LOOPBACK } from '../../support/nodes.js'
import { consume, drained } from './consumer.js'
import { keepBusy } from './sampling.js'

const present = []
let expected = 0

const open = (folder, name, options) => createNode({ home: join(folder, name), listen: [LOOPBACK], ...options })

/** The near end of a connection: its port refuses every dial, and no listener is given it while this process lives. */
async function closedAddress(server) {
  const socket = connect({ host: '127.0.0.1', port: server.address().port, localAddress: '127.0.0.1' })
  await once(socket, 'connect')
  return `/ip4/127.0.0.1/tcp/${socket.localPort}`
}

/** Gives the cards of nodes that have stopped, each with a closed port. */
export async function makeAbsent(folder, count) {
  const server = createServer((socket) => socket.on('error', () => {}))
  await once(server.listen(0, '127.0.0.1'), 'listening')
  const cards = []
  await keepBusy({ inFlight: 8, limit: count }, async (index) => {
    const node = await open(folder, `absent-${index}`, { config: { announce: [await closedAddress(server)] } })
    cards.push(await node.exportCard())
    await node.close()
  })
  return cards
}

/** Starts a node for each of the hub's cards, and gives theirs. */
export async function makePresent(folder, hubCards) {
  const cards = []
  await keepBusy({ inFlight: 8, limit: hubCards.length }, async (index) => {
    const node = await open(folder, `present-${index}`)
    await node.importCard(hubCards[index], { name: 'hub' })
    present.push(consume(node))
    cards.push(await node.exportCard())
  })
  return cards
}

export async function awaitConsumed(count) {
  expected += count
  const total = () => present.reduce((sum, { acknowledged }) => sum + acknowledged, 0)
  await drained(() => total() >= expected, `${expected} messages`)
  if (total() > expected) throw new Error(`${total()} messages came of ${expected} sent.`)
}
