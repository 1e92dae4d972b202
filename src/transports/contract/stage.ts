import assert from 'node:assert/strict'
import { mkdtemp, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
// eslint-disable-next-line no-restricted-imports -- The suite drives whole nodes from above, as any user does.
import type { MaepNode, NodeOptions } from '../../index.js'

export type { MaepNode }

/** Only a transport that has failed meets this limit. */
export const PATIENCE_MS = 40_000
const POLL_MS = 10

export type NodeName = 'alice' | 'bob' | 'stranger'

/** What one check needs. */
export interface Fixture {
  /** Asked at every start of a node, a restart included. `listen` is `[]` unless given, which keeps libp2p out. */
  options(name: NodeName): NodeOptions | Promise<NodeOptions>
  /** Resolves once a node that has started can be reached. By default: once its relays are ready. */
  ready?(node: MaepNode): Promise<unknown>
  /** Stops whatever `setUp` started. */
  tearDown?(): unknown
}

export async function until<Value>(what: string, check: () => Promise<Value> | Value): Promise<NonNullable<Value>> {
  for (const end = Date.now() + PATIENCE_MS; Date.now() < end; await sleep(POLL_MS)) {
    const value = await check()
    if (value) return value
  }
  assert.fail(`This did not happen within ${PATIENCE_MS / 1000} s: ${what}.`)
}

/** The nodes of one check, in a temporary folder. */
export class Stage {
  /** What the nodes have logged as errors, which no transport should cause. */
  readonly errors: string[] = []
  private readonly nodes = new Map<NodeName, MaepNode>()

  private constructor(
    private readonly fixture: Fixture,
    private readonly folder: string,
  ) {}

  static async open(fixture: Fixture): Promise<Stage> {
    return new Stage(fixture, await mkdtemp(join(tmpdir(), 'maepd-contract-')))
  }

  /** A name always has the same home, and so the same identity. */
  async start(name: NodeName): Promise<MaepNode> {
    const { createNode } = await import('../../index.js')
    const ignore = (): void => {}
    const error = (fields: Record<string, unknown>, message: string): void =>
      void this.errors.push(`${name}: ${message}: ${String(fields.err)}`)
    const node = await createNode({
      listen: [],
      logger: { debug: ignore, info: ignore, warn: ignore, error },
      ...(await this.fixture.options(name)),
      home: join(this.folder, name),
    })
    this.nodes.set(name, node)
    await this.fixture.ready?.(node)
    await until(`${name} is ready`, async () => {
      const { adapters, relays } = await node.status()
      for (const adapter of adapters) assert.equal(adapter.state, 'running', `${adapter.name}: ${adapter.details}`)
      return relays.every(({ state }) => state === 'ready')
    })
    return node
  }

  /** Two nodes that have each other's cards, and have not met. */
  async pair(): Promise<{ alice: MaepNode; bob: MaepNode }> {
    const alice = await this.start('alice')
    const bob = await this.start('bob')
    await alice.importCard(await bob.exportCard(), { name: 'bob' })
    await bob.importCard(await alice.exportCard(), { name: 'alice' })
    return { alice, bob }
  }

  async close(): Promise<void> {
    try {
      await Promise.all([...this.nodes.values()].map((node) => node.close()))
    } finally {
      await rm(this.folder, { recursive: true, force: true })
      await this.fixture.tearDown?.()
    }
  }
}
