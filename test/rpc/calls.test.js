import assert from 'node:assert/strict'
import { once } from 'node:events'
import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { connect } from '../../dist/index.js'
import { MINUTE } from '../../dist/wire/limits.js'
import { defer, temporaryFolder } from '../support/cleanup.js'
import { pairedNodes, startNode } from '../support/nodes.js'
import { spawnMaepd, startDaemon } from '../support/processes.js'
import { tappedPair } from '../support/tapped-network.js'
import { eventually, refusal } from '../support/waiting.js'

const ALICE = { allow: ['alice'] }

/** Serves `work` with a handler that never answers, and gives the list of its calls. */
async function hang(node) {
  const calls = []
  await node.handle('work', (call) => (calls.push(call), once(call.signal, 'abort')), ALICE)
  return calls
}

/** Serves `work` with a handler that answers how often it has run. */
async function count(node) {
  let runs = 0
  await node.handle('work', () => ++runs, ALICE)
}

describe('a call', () => {
  it('reaches only the methods that allow its caller, and cannot tell the others from missing ones', async () => {
    const { alice, bob } = await pairedNodes()
    const carol = await startNode()
    await carol.join((await bob.invite({ name: 'carol' })).token, { name: 'bob' })
    await bob.handle('private', ({ from, from_name: name }) => [from, name], ALICE)
    await bob.handle('shared', () => 'ok', { allow: 'contacts' })

    assert.deepEqual(await alice.call('bob', 'private'), [alice.peerId, 'alice'])
    assert.equal(await carol.call('bob', 'shared'), 'ok')
    const denied = await refusal(carol.call('bob', 'private'), 'ERR_METHOD_NOT_ALLOWED')
    const missing = await refusal(carol.call('bob', 'missing'), 'ERR_METHOD_NOT_ALLOWED')
    assert.equal(denied.details.replace('private', 'missing'), missing.details)
    const { allowed_methods: methods } = await carol.call('bob', 'agent.capabilities.get')
    assert.deepEqual(
      methods.filter((method) => !method.startsWith('agent.')),
      ['shared'],
    )

    // A right belongs to the key, not to the name.
    await bob.request('contacts.rename', { peer: 'alice', name: 'former' })
    await bob.request('contacts.rename', { peer: 'carol', name: 'alice' })
    await refusal(carol.call('bob', 'private'), 'ERR_METHOD_NOT_ALLOWED')
    await bob.unhandle('shared')
    await refusal(carol.call('bob', 'shared'), 'ERR_METHOD_NOT_ALLOWED')
  })

  it("gives its handler's failure", async () => {
    const { alice, bob } = await tappedPair()
    await bob.handle('throws', () => Promise.reject(new Error('out of paper')), ALICE)
    await bob.handle('huge', () => 'x'.repeat(300_000), ALICE)
    await refusal(alice.call('bob', 'throws'), 'ERR_HANDLER_FAILED', /out of paper/)
    await refusal(alice.call('bob', 'huge'), 'ERR_PAYLOAD_TOO_LARGE')
  })

  it('runs once for an idempotency key, whose stored response outlives a restart of both', async () => {
    let { alice, bob } = await tappedPair()
    await count(bob)
    const call = (idempotencyKey) => alice.call('bob', 'work', {}, { idempotencyKey })
    assert.deepEqual(await Promise.all([call('a'), call('a'), call('b')]), [1, 1, 2])
    bob = await bob.restart()
    alice = await alice.restart()
    await bob.handle('work', () => 'ran again', ALICE)
    assert.deepEqual([await call('b'), await call('a'), await call('c')], [2, 1, 'ran again'])
  })

  it("does not get the stored response of another contact's key", async () => {
    const { alice, bob, start } = await tappedPair()
    const carol = await start()
    await carol.importCard(await bob.exportCard(), { name: 'bob' })
    await bob.importCard(await carol.exportCard(), { name: 'carol' })
    await bob.handle('who', ({ from_name: name }) => name, { allow: 'contacts' })
    assert.equal(await alice.call('bob', 'who', {}, { idempotencyKey: 'k' }), 'alice')
    assert.equal(await carol.call('bob', 'who', {}, { idempotencyKey: 'k' }), 'carol')
  })

  it('runs once when its response is lost', async () => {
    const { network, clock, alice, bob } = await tappedPair()
    await count(bob)
    network.hold = ({ kind }) => kind === 'rpc_response'
    let answer
    const call = alice.call('bob', 'work', {}, { timeoutMs: 60 * MINUTE }).then((result) => (answer = result))
    await network.take(1)
    await clock.skipUntil(() => answer)
    assert.equal(await call, 1)
    assert.equal(await alice.call('bob', 'work'), 2)
  })

  it('is cancelled in its handler too', async () => {
    const { alice, bob } = await pairedNodes()
    const calls = await hang(bob)
    const abort = new AbortController()
    const call = assert.rejects(alice.call('bob', 'work', {}, { signal: abort.signal }), { name: 'AbortError' })
    await eventually(() => calls.length === 1)
    abort.abort()
    await call
    assert.equal((await eventually(() => calls[0].signal.reason)).symbol, 'ERR_CANCELLED')
  })

  it('times out on both sides', async () => {
    const { clock, alice, bob } = await tappedPair()
    const calls = await hang(bob)
    const call = refusal(alice.call('bob', 'work', {}, { timeoutMs: MINUTE }), 'ERR_TIMEOUT', /request arrived/)
    await eventually(async () => calls.length === 1 && (await alice.status()).outbox === 0)
    clock.skip(2 * MINUTE)
    await call
    assert.equal((await eventually(() => calls[0].signal.reason)).symbol, 'ERR_TIMEOUT')
  })

  for (const end of ['timed out', 'cancelled']) {
    it(`never runs if it was ${end} while its peer was away`, async () => {
      const { clock, alice, bob } = await tappedPair()
      await count(bob)
      await bob.close()
      const abort = new AbortController()
      const expected = end === 'cancelled' ? { name: 'AbortError' } : { symbol: 'ERR_TIMEOUT' }
      const call = assert.rejects(alice.call('bob', 'work', {}, { timeoutMs: MINUTE, signal: abort.signal }), expected)
      await eventually(async () => (await alice.status()).outbox === 1)
      if (end === 'cancelled') abort.abort()
      else clock.skip(2 * MINUTE)
      await call
      await count(await bob.restart())
      assert.equal(await alice.call('bob', 'work'), 1)
    })
  }

  it('is redelivered after its node restarts', async () => {
    const { alice, bob } = await pairedNodes()
    const calls = await hang(bob)
    const call = alice.call('bob', 'work', { job: 7 })
    await eventually(() => calls.length === 1)
    assert.equal(calls[0].redelivered, false)
    const restarted = await bob.restart()
    await restarted.handle('work', ({ params, redelivered }) => ({ params, redelivered }), ALICE)
    assert.deepEqual(await call, { params: { job: 7 }, redelivered: true })
  })

  it('fails once it has been cut off five times', async () => {
    let { alice, bob } = await tappedPair()
    let calls = await hang(bob)
    const call = refusal(alice.call('bob', 'work'), 'ERR_HANDLER_FAILED', /died 5 times/)
    for (let run = 1; run <= 5; run++) {
      await eventually(() => calls.length === 1)
      bob = await bob.restart()
      calls = await hang(bob)
    }
    await call
    assert.deepEqual(calls, [])
  })

  it("is redelivered when its handler's process is killed and another comes", async () => {
    const [alice, daemon] = await Promise.all([startNode(), startDaemon()])
    const bob = await connect({ home: daemon.home })
    defer(() => bob.close())
    await alice.join((await bob.invite({ name: 'alice' })).token, { name: 'bob' })
    const marker = join(temporaryFolder(), 'started')
    // It ends at its first write after the server has gone.
    const script = 'fs.writeFileSync(process.argv[1], ""); setInterval(() => process.stdout.write(" "), 20)'
    const command = [process.execPath, '-e', script, marker]
    const server = spawnMaepd(['--home', daemon.home, 'serve', 'work', '--allow', 'alice', '--', ...command])
    await eventually(async () => (await bob.request('handler.list')).handlers[0]?.attached)

    const call = alice.call('bob', 'work', { job: 7 })
    await eventually(() => existsSync(marker))
    server.kill('SIGKILL')
    await server.ended
    await bob.handle('work', ({ params, redelivered }) => ({ params, redelivered }), ALICE)
    assert.deepEqual(await call, { params: { job: 7 }, redelivered: true })
  })
})
