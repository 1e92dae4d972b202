import type { NodeOptions } from '../node/open-node.js'
import { MaepNode } from './maep-node.js'

/** Starts a node in this process. libp2p and LevelDB load only now, so that a client of a daemon never pays for them. */
export async function createNode(options: NodeOptions = {}): Promise<MaepNode> {
  const [{ openNode }, { LocalEndpoint }] = await Promise.all([
    import('../node/open-node.js'),
    import('./local-endpoint.js'),
  ])
  return new MaepNode(new LocalEndpoint(await openNode(options)))
}
