// Real nodes in this process: LevelDB in a temporary folder, and libp2p on loopback.
import assert from 'node:assert/strict'
import { createNode } from '../../dist/index.js'
import { defer, temporaryFolder } from './cleanup.js'
import { eventually } from './waiting.js'

export const LOOPBACK = '/ip4/127.0.0.1/tcp/0'

/** A node with `home`, `peerId`, `logs` and `restart(options)`. A test fails if the node logs an error. */
export async function startNode({ home = temporaryFolder(), ...options } = {}) {
  const logs = []
  const log = (level) => (fields, message) => void logs.push({ level, message, ...fields })
  const logger = { debug: log('debug'), info: log('info'), warn: log('warn'), error: log('error') }
  const node = await createNode({ home, listen: [LOOPBACK], logger, ...options })
  defer(async () => {
    await node.close()
    assert.deepEqual(
      logs.filter(({ level }) => level === 'error'),
      [],
    )
  })
  const restart = async (changes) => {
    await node.close()
    return startNode({ home, ...options, ...changes })
  }
  return Object.assign(node, { home, logs, restart, peerId: (await node.status()).peer_id })
}

/** Two nodes that know each other as alice and bob. */
export async function pairedNodes(aliceOptions, bobOptions) {
  const [alice, bob] = await Promise.all([startNode(aliceOptions), startNode(bobOptions)])
  await bob.join((await alice.invite({ name: 'bob' })).token, { name: 'alice' })
  return { alice, bob }
}

/** Makes two nodes contacts without their ever connecting. */
export async function exchangeCards(first, second, firstName = 'alice', secondName = 'bob') {
  await first.importCard(await second.exportCard(), { name: secondName })
  await second.importCard(await first.exportCard(), { name: firstName })
}

/** Waits until the inbox has at least `count` messages, and gives all of them. */
export async function inboxOf(node, count = 0) {
  await eventually(async () => (await node.status()).inbox >= count, `${count} messages in the inbox`)
  const messages = []
  for (let more = true; more;) {
    const page = await node.request('inbox.list', { after: messages.at(-1)?.seq })
    messages.push(...page.messages)
    more = page.more
  }
  return messages
}

/** Sends a message, asserts that it is delivered, and gives its receipt. */
export async function deliver(node, to, body, options) {
  const receipt = await node.wait((await node.send(to, body, options)).msg_id)
  assert.equal(receipt.state, 'delivered', JSON.stringify(receipt))
  return receipt
}
