import assert from 'node:assert/strict'
import { cpSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { restoreNode } from '../../dist/node/restore.js'
import { temporaryFolder } from '../support/cleanup.js'
import { copyOf } from '../support/homes.js'
import { deliver, pairedNodes } from '../support/nodes.js'
import { auditOf, bodiesOf, eventsOf, stateOf } from '../support/observing.js'
import { tappedPair } from '../support/tapped-network.js'
import { eventually } from '../support/waiting.js'

/** Each saves a node's state, and gives the running node and the function that puts that state back. */
const WAYS = {
  async 'a backup'(node) {
    const path = join(temporaryFolder(), 'backup')
    await node.request('backup.create', { path, passphrase: 'words' })
    return [node, () => restoreNode(path, 'words', node.home, { replace: true })]
  },
  async 'a copy of its folder'(node) {
    await node.close()
    const copy = copyOf(node.home)
    const putBack = () => {
      rmSync(node.home, { recursive: true })
      cpSync(copy, node.home, { recursive: true })
    }
    return [await node.restart(), putBack]
  },
}

describe('a session', () => {
  for (const [way, save] of Object.entries(WAYS)) {
    for (const role of ['initiator', 'responder']) {
      for (const act of ['sends', 'receives']) {
        it(`heals when its ${role} is restored from ${way} and ${act} first`, async () => {
          const nodes = await pairedNodes()
          await deliver(nodes.alice, 'bob', 'start')
          const [name, otherName] = role === 'initiator' ? ['alice', 'bob'] : ['bob', 'alice']
          const other = nodes[otherName]
          const [saved, putBack] = await save(nodes[name])
          const kept = await bodiesOf(saved)
          for (const round of [1, 2]) {
            await deliver(saved, otherName, round)
            await deliver(other, name, round)
          }
          const before = await bodiesOf(other)
          await saved.close()
          await putBack()
          const restored = await saved.restart()

          const steps = [() => deliver(restored, otherName, 'out'), () => deliver(other, name, 'in')]
          for (const step of act === 'sends' ? steps : steps.reverse()) await step()
          assert.deepEqual(await bodiesOf(other), [...before, 'out'])
          assert.deepEqual(await bodiesOf(restored), [...kept, 'in'])
          assert.notDeepEqual(
            [...(await auditOf(restored, 'session.reset')), ...(await auditOf(other, 'session.reset'))],
            [],
          )
        })
      }
    }
  }

  it('does not double what a restored sender finds in its outbox again', async () => {
    let { alice, bob } = await tappedPair()
    await deliver(alice, 'bob', 'start')
    await bob.close()
    const { msg_id: id } = await alice.send('bob', 'queued')
    const [running, putBack] = await WAYS['a copy of its folder'](alice)
    bob = await bob.restart()
    await running.wait(id)
    await running.close()
    putBack()
    alice = await running.restart()
    assert.equal((await alice.wait(id)).state, 'delivered')
    assert.deepEqual(await bodiesOf(bob), ['start', 'queued'])
  })

  it('is reset 8 times at once and then more slowly, each time with an alert', async () => {
    const { network, clock, alice, bob } = await tappedPair()
    // Frozen, so that the limit does not refill however slow the machine is.
    const [running, frozenAt] = [clock.now, clock.now()]
    clock.now = () => frozenAt
    const events = await eventsOf(alice)
    network.hold = ({ kind }) => kind === 'key_update'
    await deliver(alice, 'bob', 0)
    for (let reset = 1; reset <= 8; reset++) {
      await bob.request('keys.revoke')
      await deliver(alice, 'bob', reset)
    }
    await bob.request('keys.revoke')
    const last = await alice.send('bob', 9)
    await eventually(async () => (await alice.receipt(last.msg_id)).attempts[1]?.outcome === 'refused')
    assert.equal((await auditOf(alice, 'session.reset')).length, 8)

    clock.now = running
    await clock.skipUntil(async () => (await stateOf(alice, last)) === 'delivered', 2000)
    assert.deepEqual(await bodiesOf(bob), [...Array(10).keys()])
    const alerts = events.filter(({ type, action }) => type === 'alert' && action === 'session.reset')
    assert.equal(alerts.length, 9)
    assert.equal(alerts[0].peer_id, bob.peerId)
    assert.match(alerts[0].details, /ERR_SESSION_NOT_FOUND/)
  })
})
