import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { MAX_PLAINTEXT_BYTES } from '../../wire/limits.js'
import { PATIENCE_MS, Stage, until, type Fixture, type MaepNode } from './stage.js'

const MESSAGES_IN_ORDER = 40
/** Room for what a payload has besides its text. */
const PAYLOAD_OVERHEAD_BYTES = 64
/** What keeps a process from ending, as `process.getActiveResourcesInfo` names it. */
const LINGERING = /^(?:TCP|UDP|Pipe|Timeout|MessagePort)/

export interface Subject {
  /** The transport's name. Every message must arrive by it. */
  via: string
  /** A third party holds its frames, so a sender is not told that it has been turned away. */
  storeAndForward?: boolean
  /** Runs before each check. */
  setUp(): Fixture | Promise<Fixture>
}

export interface Check {
  name: string
  /** Rejects with the reason if the transport breaks the contract. */
  run: () => Promise<void>
}

/** The contract, as checks for any test runner. Run them one at a time: the last counts the process's handles. */
export function contractChecks(subject: Subject): Check[] {
  const { via, storeAndForward } = subject

  const staged = (scene: (stage: Stage) => Promise<void>) => async (): Promise<void> => {
    const stage = await Stage.open(await subject.setUp())
    try {
      await scene(stage)
    } finally {
      await stage.close()
    }
    assert.deepEqual(stage.errors, [])
  }

  /** Asserts that exactly these bodies are in the inbox, in this order. */
  const assertInbox = async (node: MaepNode, from: string, bodies: unknown[]): Promise<void> => {
    const { messages } = await node.request('inbox.list')
    assert.deepEqual(
      messages.map((message) => [message.from_name, message.via, message.security, message.body]),
      bodies.map((body) => [from, via, 'ratchet', body]),
    )
  }

  /** Sends to a node that should not listen, and waits until that node has had the chance to. */
  const assertShutOut = async (sender: MaepNode, name: string, settle: () => Promise<void>): Promise<void> => {
    const { msg_id: msgId } = await sender.send(name, 'let me in')
    if (storeAndForward) {
      await until('the holder takes or refuses the message', async () => {
        const { state, attempts } = await sender.receipt(msgId)
        return state === 'stored' || state === 'failed' || attempts.some(({ details }) => details !== undefined)
      })
    } else {
      const receipt = await sender.wait(msgId, { timeoutMs: PATIENCE_MS })
      assert.equal(receipt.error?.message, 'ERR_UNAUTHORIZED', JSON.stringify(receipt))
    }
    await settle()
    assert.notEqual((await sender.receipt(msgId)).state, 'delivered')
  }

  const scenes: Record<string, (stage: Stage) => Promise<void>> = {
    async 'carries messages both ways, once each and in order'(stage) {
      const { alice, bob } = await stage.pair()
      const bodies = Array.from({ length: MESSAGES_IN_ORDER }, (_, index) => ({ index, text: 'grüße 你好' }))
      await deliver(alice, 'bob', ...bodies)
      await deliver(bob, 'alice', ...bodies)
      await assertInbox(bob, 'alice', bodies)
      await assertInbox(alice, 'bob', bodies)
    },

    async 'carries calls both ways, with their results and errors'(stage) {
      const { alice, bob } = await stage.pair()
      const options = { timeoutMs: PATIENCE_MS }
      for (const [caller, callee, name] of [[alice, bob, 'bob'] as const, [bob, alice, 'alice'] as const]) {
        let runs = 0
        await callee.handle<number>('double', ({ params }) => ({ twice: 2 * params, runs: ++runs }), {
          allow: 'contacts',
        })
        assert.deepEqual(await caller.call(name, 'double', 21, options), { twice: 42, runs: 1 })
        await assert.rejects(caller.call(name, 'triple', 21, options), { symbol: 'ERR_METHOD_NOT_ALLOWED' })
      }
    },

    async 'carries a message of the full size'(stage) {
      const { alice, bob } = await stage.pair()
      const body = { text: randomBytes((MAX_PLAINTEXT_BYTES - PAYLOAD_OVERHEAD_BYTES) / 2).toString('hex') }
      await deliver(alice, 'bob', body)
      await assertInbox(bob, 'alice', [body])
    },

    async 'goes on after a restart of either side'(stage) {
      let { alice, bob } = await stage.pair()
      await deliver(alice, 'bob', 'before')
      await bob.close()
      const { msg_id: meanwhile } = await alice.send('bob', 'meanwhile')
      bob = await stage.start('bob')
      await assertDelivered(alice, meanwhile)
      await alice.close()
      alice = await stage.start('alice')
      await deliver(alice, 'bob', 'after')
      await deliver(bob, 'alice', 'answer')
      await assertInbox(bob, 'alice', ['before', 'meanwhile', 'after'])
      await assertInbox(alice, 'bob', ['answer'])
    },

    async 'takes nothing from a stranger, nor from a contact that has been revoked'(stage) {
      const { alice, bob } = await stage.pair()
      const stranger = await stage.start('stranger')
      await stranger.importCard(await bob.exportCard({ public: true }), { name: 'bob' })
      await assertShutOut(stranger, 'bob', () => deliver(alice, 'bob', 'from a contact'))
      await assertInbox(bob, 'alice', ['from a contact'])

      // A third node's message is the mark by which anything from the revoked one would have come.
      await deliver(bob, 'alice', 'while a contact')
      await alice.request('contacts.revoke', { peer: 'bob' })
      await alice.importCard(await stranger.exportCard(), { name: 'newcomer' })
      await stranger.importCard(await alice.exportCard(), { name: 'alice' })
      await assertShutOut(bob, 'alice', () => deliver(stranger, 'alice', 'from a newcomer'))
      const { messages } = await alice.request('inbox.list')
      assert.deepEqual(
        messages.map(({ body }) => body),
        ['while a contact', 'from a newcomer'],
      )
    },
  }

  const stopWhileBusy = staged(async (stage) => {
    const { alice, bob } = await stage.pair()
    await deliver(alice, 'bob', 'first')
    await Promise.all([alice.send('bob', 'last'), bob.send('alice', 'last')])
  })

  return [
    ...Object.entries(scenes).map(([name, scene]) => ({ name, run: staged(scene) })),
    {
      name: 'stops in mid-conversation, and leaves no socket or timer',
      async run() {
        // A runner may start its own timer once this has returned its promise.
        await Promise.resolve()
        const before = process.getActiveResourcesInfo()
        await stopWhileBusy()
        await until('every socket and timer is gone', () => leftSince(before).length === 0).catch(() =>
          assert.fail(`Left running after the nodes had stopped: ${leftSince(before).join(', ')}.`),
        )
      },
    },
  ]
}

async function deliver(node: MaepNode, to: string, ...bodies: unknown[]): Promise<void> {
  for (const { msg_id: msgId } of await Promise.all(bodies.map((body) => node.send(to, body))))
    await assertDelivered(node, msgId)
}

async function assertDelivered(node: MaepNode, msgId: string): Promise<void> {
  const receipt = await node.wait(msgId, { timeoutMs: PATIENCE_MS })
  assert.equal(receipt.state, 'delivered', JSON.stringify(receipt))
}

function leftSince(before: readonly string[]): string[] {
  const left = process.getActiveResourcesInfo().filter((resource) => LINGERING.test(resource))
  for (const resource of before) if (left.includes(resource)) left.splice(left.indexOf(resource), 1)
  return left
}
