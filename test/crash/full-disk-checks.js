// What a node must do when its disk fills. `disk.fill()` and `disk.free()` act on the disk of `node`.
import assert from 'node:assert/strict'
import { deliver, inboxOf } from '../support/nodes.js'
import { eventually, refusal } from '../support/waiting.js'

/** Larger than what is left in the last block of a file. */
const PADDING = 'x'.repeat(16_384)
const MAX_SENDS = 100

async function namesIn(node, topic) {
  return (await inboxOf(node)).filter((message) => message.topic === topic).map(({ body }) => body.name)
}

/** Each node is `{name, client}`. `restart()` replaces `node.client` with one of a node that read its disk anew. */
export async function checkFullSender({ node, peer, disk, restart }) {
  const topic = 'full sender'
  const accepted = []
  const send = async (name) => {
    const { msg_id: msgId } = await node.client.send(peer.name, { name, PADDING }, { topic, idempotencyKey: name })
    accepted.push({ name, msgId })
  }
  await send('before')
  await disk.fill()
  let refused
  const sendUntilRefused = async () => {
    for (let count = 0; count < MAX_SENDS; count++) await send((refused = `during ${count}`))
  }
  await refusal(sendUntilRefused, 'ERR_STORAGE', /the disk is full.*Make room/)
  await refusal(send('never'), 'ERR_STORAGE', /the disk is full/)
  assert.match((await node.client.status()).storage_error, /the disk is full/)

  const events = await node.client.events()
  await disk.free()
  for await (const { type, state } of events) if (type === 'storage' && state === 'recovered') break
  assert.equal((await node.client.status()).storage_error, undefined)
  await send(refused)
  await send('after')
  for (const { msgId } of accepted) assert.equal((await node.client.wait(msgId)).state, 'delivered')
  await restart()
  for (const { msgId } of accepted) assert.equal((await node.client.receipt(msgId)).state, 'delivered')
  assert.deepEqual(
    await namesIn(peer.client, topic),
    accepted.map(({ name }) => name),
  )
}

export async function checkFullRecipient({ node, peer, disk, restart }) {
  const topic = 'full recipient'
  await deliver(peer.client, node.name, { name: 'before' }, { topic })
  await disk.fill()
  const sent = new Map()
  for (let count = 0; count < 20; count++) {
    const name = `during ${count}`
    sent.set(name, (await peer.client.send(node.name, { name, PADDING }, { topic })).msg_id)
  }
  const receipts = () => Promise.all([...sent.values()].map((msgId) => peer.client.receipt(msgId)))
  const isDeferred = ({ attempts }) => attempts.some(({ details }) => /cannot store anything/.test(details))
  await eventually(async () => (await receipts()).some(isDeferred), 'the sender to learn why it must wait')
  const states = (await receipts()).map(({ state }) => state)
  const stored = await namesIn(node.client, topic)
  for (const [at, name] of [...sent.keys()].entries()) {
    if (!stored.includes(name)) assert.match(states[at], /^(queued|sent)$/, `${name} is not stored`)
  }
  assert.notEqual(states.at(-1), 'delivered')

  await disk.free()
  for (const msgId of sent.values()) assert.equal((await peer.client.wait(msgId)).state, 'delivered')
  await restart()
  assert.deepEqual(await namesIn(node.client, topic), ['before', ...sent.keys()])
}
