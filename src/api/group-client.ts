import type { MaepNode, SendOptions } from './maep-node.js'
import type { ResultOf } from './table.js'

export type Group = ResultOf<'group.show'>

/**
 * A node's groups. A group is its id, or its name if only one has that. The owner's changes are made when they
 * resolve. Another member's are then in `proposals`, until the owner has committed them.
 */
export class GroupClient {
  constructor(private readonly node: Pick<MaepNode, 'request'>) {}

  create(name: string): Promise<Group> {
    return this.node.request('group.create', { name })
  }

  async list(options: { all?: boolean } = {}): Promise<Group[]> {
    return (await this.node.request('group.list', options)).groups
  }

  show(group: string): Promise<Group> {
    return this.node.request('group.show', { group })
  }

  /** Resolves once the message is on this node's disk. `node.receipt` and `node.wait` tell of each member. */
  send(group: string, body: unknown, options: SendOptions = {}): Promise<ResultOf<'group.send'>> {
    const { topic, ttlSec, idempotencyKey } = options
    return this.node.request('group.send', { group, body, topic, ttl_sec: ttlSec, idempotency_key: idempotencyKey })
  }

  /** The peer has to be a contact of this node, and may be away. */
  add(group: string, peer: string): Promise<Group> {
    return this.node.request('group.add', { group, peer })
  }

  remove(group: string, peer: string): Promise<Group> {
    return this.node.request('group.remove', { group, peer })
  }

  rotate(group: string): Promise<Group> {
    return this.node.request('group.rotate', { group })
  }

  /** Makes another member the owner. */
  transfer(group: string, peer: string): Promise<Group> {
    return this.node.request('group.transfer', { group, peer })
  }

  /** Joins a group that waits for approval. */
  accept(group: string): Promise<Group> {
    return this.node.request('group.accept', { group })
  }

  /** It also declines an invitation. */
  leave(group: string): Promise<Group> {
    return this.node.request('group.leave', { group })
  }
}
