// The other members of the group benchmark: real nodes, all in this one process, that only dial out.
import { createNode } from '../../dist/index.js'

const nodes = []

/** Gives the new node's peer id. */
export async function pair(home, token) {
  const node = await createNode({ home, listen: [] })
  nodes.push(node)
  await node.join(token)
  return (await node.status()).peer_id
}

/** How many are members with the keys of that epoch. */
export async function countIn(epochId) {
  const groups = await Promise.all(nodes.map(async (node) => (await node.groups.list())[0]))
  return groups.filter((group) => group?.state === 'member' && group.epoch_id === epochId).length
}
