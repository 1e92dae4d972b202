import assert from 'node:assert/strict'
import { execFile } from 'node:child_process'
import { once } from 'node:events'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import { connect, ExactNumber, MaepError } from '../../dist/index.js'
import { defer, temporaryFolder } from '../support/cleanup.js'
import { deliver, startNode } from '../support/nodes.js'
import { hostDaemon } from '../support/sockets.js'
import { eventually, refusal } from '../support/waiting.js'

async function connected() {
  const node = await connect({ home: (await hostDaemon()).home })
  defer(() => node.close())
  return node
}

async function runsAndExits(...args) {
  const program = fileURLToPath(new URL('close-while-busy.js', import.meta.url))
  const running = promisify(execFile)(process.execPath, [program, ...args])
  defer(() => running.child.kill('SIGKILL'))
  assert.deepEqual(await running, { stdout: 'ERR_CLOSED\n', stderr: '' })
}

for (const [way, open] of Object.entries({ createNode: startNode, connect: connected })) {
  describe(`the library through ${way}`, () => {
    let alice, bob

    beforeEach(async () => {
      ;[alice, bob] = await Promise.all([open(), open()])
      await bob.join((await alice.invite({ name: 'bob' })).token, { name: 'alice' })
    })

    it('knows a contact by name, peer id and node id', async () => {
      const status = await bob.status()
      const [contact] = await alice.contacts()
      assert.deepEqual([contact.name, contact.fingerprint, contact.trust_state], ['bob', status.fingerprint, 'tofu'])
      for (const peer of ['bob', status.peer_id, status.node_id])
        assert.equal((await deliver(alice, peer, 1)).to, status.peer_id)
    })

    it('gives a message to every new reader until it is acknowledged', async () => {
      const body = { text: 'żółć\n😀', none: null, half: 0.5, big: new ExactNumber('18446744073709551615') }
      const { msg_id: id } = await deliver(alice, 'bob', body, { topic: 'news' })
      await deliver(alice, 'bob', 'second')
      const first = async () => {
        for await (const message of bob.inbox()) return message
      }
      const message = await first()
      assert.deepEqual(
        [message.msg_id, message.from_name, message.topic, message.body, message.security],
        [id, 'alice', 'news', body, 'ratchet'],
      )
      assert.equal((await first()).msg_id, id)
      await message.ack()
      assert.equal((await first()).body, 'second')
    })

    it('sends once for one idempotency key', async () => {
      const send = (body) => alice.send('bob', body, { idempotencyKey: 'once' })
      assert.equal((await send(1)).msg_id, (await send(1)).msg_id)
      await refusal(send(2), 'ERR_IDEMPOTENCY_CONFLICT')
    })

    it('refuses an unknown peer, and what is not JSON or is too large', async () => {
      const cycle = {}
      cycle.self = cycle
      await refusal(alice.send('carol', 1), 'ERR_UNKNOWN_PEER', /"carol"/)
      for (const body of [undefined, NaN, () => {}, new Map(), cycle])
        await refusal(alice.send('bob', body), 'ERR_INVALID_PARAMS')
      for (const size of [300_000, 9_000_000])
        await refusal(alice.send('bob', 'x'.repeat(size)), 'ERR_PAYLOAD_TOO_LARGE')
      await refusal(alice.request('inbox.lst'), 'ERR_METHOD_NOT_FOUND', /inbox\.list/)
      await deliver(alice, 'bob', 'still working')
    })

    it('serves a method to those who are allowed, until it is withdrawn', async () => {
      await bob.handle('sum', ({ params, from }) => [params.a + params.b, from], { allow: ['alice'] })
      await bob.handle('quiet', () => {}, { allow: 'contacts' })
      await bob.handle('closed', () => 1, { allow: [] })
      assert.deepEqual(await alice.call('bob', 'sum', { a: 1, b: 0.5 }), [1.5, (await alice.status()).peer_id])
      assert.equal(await alice.call('bob', 'quiet'), null)
      await refusal(alice.call('bob', 'closed'), 'ERR_METHOD_NOT_ALLOWED')
      await bob.unhandle('sum')
      await refusal(alice.call('bob', 'sum'), 'ERR_METHOD_NOT_ALLOWED')
      await refusal(bob.handle('sum', Math.max), 'ERR_INVALID_PARAMS', /"allow"/)
      await refusal(bob.handle('sum', undefined, { allow: 'contacts' }), 'ERR_INVALID_PARAMS', /function/)
    })

    it("throws a handler's error at the caller", async () => {
      const errors = { plain: new Error('No luck.'), own: new MaepError('ERR_BUSY', 'Later.', { data: { after: 5 } }) }
      await bob.handle('fail', ({ params }) => Promise.reject(errors[params]), { allow: 'contacts' })
      await refusal(alice.call('bob', 'fail', 'plain'), 'ERR_HANDLER_FAILED', /No luck/)
      assert.equal((await refusal(alice.call('bob', 'fail', 'own'), 'ERR_BUSY', /Later/)).data.after, 5)
    })

    it('lets a handler call its caller back', async () => {
      await alice.handle('inner', () => 'in', { allow: 'contacts' })
      await bob.handle('outer', ({ from }) => bob.call(from, 'inner'), { allow: 'contacts' })
      assert.equal(await alice.call('bob', 'outer'), 'in')
    })

    it('cancels a call on both sides, and times one out', async () => {
      const signals = []
      await bob.handle('hang', ({ signal }) => (signals.push(signal), once(signal, 'abort')), { allow: 'contacts' })
      const controller = new AbortController()
      const call = alice.call('bob', 'hang', {}, { signal: controller.signal })
      await eventually(() => signals[0])
      controller.abort()
      await assert.rejects(call, { name: 'AbortError' })
      await eventually(() => signals[0].aborted)
      await refusal(alice.call('bob', 'hang', {}, { timeoutMs: 50 }), 'ERR_TIMEOUT')
    })

    it('reports delivery as an event', async () => {
      const events = await alice.events()
      const { msg_id: id } = await alice.send('bob', 1)
      for await (const event of events) if (event.msg_id === id && event.state === 'delivered') break
      assert.equal((await alice.receipt(id)).state, 'delivered')
    })

    it('ends inbox() quietly at an abort or at close(), and then refuses requests', async () => {
      const controller = new AbortController()
      await deliver(alice, 'bob', 1)
      const [aborted, closed] = [bob.inbox({ signal: controller.signal }), bob.inbox()]
      await Promise.all([aborted.next(), closed.next()])
      const ends = [aborted.next(), closed.next()]
      controller.abort()
      assert.equal((await ends[0]).done, true)
      await Promise.all([bob.close(), bob.close(), bob.closed])
      assert.equal((await ends[1]).done, true)
      await refusal(bob.status(), 'ERR_CLOSED')
    })
  })
}

describe('close()', () => {
  it('lets a process with busy embedded nodes exit by itself', () =>
    runsAndExits('createNode', temporaryFolder(), temporaryFolder()))

  it('lets a busy client exit by itself, and leaves the daemons running', async () => {
    const daemons = await Promise.all([hostDaemon(), hostDaemon()])
    await runsAndExits('connect', ...daemons.map(({ home }) => home))
    for (const { node } of daemons) assert.equal((await node.status()).contacts, 1)
  })
})

describe('connect()', () => {
  it('says how to start a daemon when there is none', () =>
    refusal(connect({ home: temporaryFolder() }), 'ERR_NO_DAEMON', /maepd start/))

  it('fails a reader when the daemon stops, so that it cannot take silence for an empty inbox', async () => {
    const daemon = await hostDaemon()
    const node = await connect({ home: daemon.home })
    const events = await node.events()
    await Promise.all([refusal(events.next(), 'ERR_CLOSED', /has stopped/), daemon.stop(), node.closed])
  })
})
