import { connect as connectToDaemon, createNode } from '../../../dist/index.js'
import { LOOPBACK } from '../../support/nodes.js'
import { awaitDelivery, consume, drained } from '../harness/consumer.js'
import { bodyMaker, keepBusy } from '../harness/sampling.js'

let node, progress
let expected = 0

const open = ({ home, embedded }) => (embedded ? createNode({ home, listen: [LOOPBACK] }) : connectToDaemon({ home }))

export async function serve(setup) {
  node = await open(setup)
  await node.handle('echo', ({ params }) => params, { allow: 'contacts' })
  progress = consume(node)
  return (await node.invite({ name: 'client' })).token
}

export async function connect(token, setup) {
  node = await open(setup)
  await node.join(token, { name: 'server' })
  return async (text) => (await node.call('server', 'echo', { text })).text
}

/** Ends when the sender has every ack, which the recipient gives only for what is on its disk. */
export async function sendMessages(load) {
  const body = bodyMaker()
  let last
  const count = await keepBusy(load, (index) => (last = node.send('server', { text: body(index) })))
  await awaitDelivery(node, [(await last).msg_id])
  await drained(async () => (await node.status()).outbox === 0, 'an empty outbox')
  return count
}

export async function awaitConsumed(count) {
  expected += count
  await drained(() => progress.acknowledged >= expected, `${expected} messages`)
  if (progress.acknowledged > expected) throw new Error(`${progress.acknowledged} messages came of ${expected} sent.`)
}
