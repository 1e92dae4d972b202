// The other members of the group benchmark: real nodes, all in this one process, that only dial out.
import { createNode } from '../../dist/index.js'

const RECONNECT_MS = 2000
const nodes = []

// So many nodes on one thread can leave a link unanswered until it is closed, and the owner cannot dial them.
setInterval(async () => {
  for (const node of nodes)
    if ((await node.status()).connected === 0)
      node.call('owner', 'agent.ping', undefined, { timeoutMs: RECONNECT_MS }).catch(() => {})
}, RECONNECT_MS).unref()

/** Gives the new node's peer id. */
export async function pair(home, token) {
  const node = await createNode({ home, listen: [] })
  await node.join(token, { name: 'owner' })
  nodes.push(node)
  return (await node.status()).peer_id
}

/** How many are members with the keys of that epoch. */
export async function countIn(epochId) {
  const groups = await Promise.all(nodes.map(async (node) => (await node.groups.list())[0]))
  return groups.filter((group) => group?.state === 'member' && group.epoch_id === epochId).length
}

export function processorMs() {
  const { user, system } = process.cpuUsage()
  return (user + system) / 1000
}
