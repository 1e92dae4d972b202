import { createNode } from '../../dist/index.js'
import { defer, temporaryFolder } from '../support/cleanup.js'

/** A node that comes and goes. `node` is undefined while it is away. */
export class Peer {
  home = temporaryFolder()
  node

  constructor(name, options) {
    this.name = name
    this.options = options
    defer(() => this.leave())
  }

  async arrive() {
    this.node = await createNode({ home: this.home, ...this.options })
    await this.node.handle('echo', ({ params }) => params, { allow: 'contacts' })
  }

  async leave() {
    await this.node?.close()
    this.node = undefined
  }
}
