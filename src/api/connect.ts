import { resolveHome } from '../node/home.js'
import { MaepNode } from './maep-node.js'
import { SocketEndpoint } from './socket-endpoint.js'

/** Talks to the daemon that runs in a home. */
export async function connect(options: { home?: string } = {}): Promise<MaepNode> {
  return new MaepNode(await SocketEndpoint.connect(resolveHome(options.home)))
}
