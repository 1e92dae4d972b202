import assert from 'node:assert/strict'
import { once } from 'node:events'
import { deliver, pairedNodes } from '../support/nodes.js'
import { bodiesOf, contactOf, eventsOf } from '../support/observing.js'
import { eventually, refusal } from '../support/waiting.js'

describe('revoking a contact', () => {
  it('closes its open link and turns it away, also after a restart', async () => {
    const { alice, bob } = await pairedNodes()
    await deliver(bob, 'alice', 'before')
    assert.equal((await contactOf(alice, 'bob')).connected, true)
    assert.equal((await alice.request('contacts.revoke', { peer: 'bob' })).connected, false)
    const { state, error } = await bob.wait((await bob.send('alice', 'after')).msg_id)
    assert.deepEqual([state, error.message], ['failed', 'ERR_UNAUTHORIZED'])

    const restarted = await alice.restart()
    await refusal(bob.call('alice', 'agent.ping'), 'ERR_UNAUTHORIZED')
    await refusal(restarted.send('bob', 'no'), 'ERR_CONTACT_REVOKED')
    assert.deepEqual(await bodiesOf(restarted), ['before'])
    assert.equal((await restarted.request('keys.status')).sessions, 0)
  })

  it('fails what is queued for it, with that reason and an event each', async () => {
    const { alice, bob } = await pairedNodes({}, { config: { inbox_max_messages: 1 } })
    await deliver(alice, 'bob', 'fills the inbox')
    const events = await eventsOf(alice)
    const sent = await Promise.all(Array.from({ length: 1500 }, (_, number) => alice.send('bob', number)))
    await alice.request('contacts.revoke', { peer: 'bob' })
    const failures = () => events.filter(({ kind, state }) => kind === 'event' && state === 'failed')
    await eventually(() => failures().length === sent.length)
    assert.deepEqual(
      failures().map(({ msg_id: id, error }) => [id, error.message]),
      sent.map(({ msg_id: id }) => [id, 'ERR_CONTACT_REVOKED']),
    )
    assert.match((await alice.receipt(sent.at(-1).msg_id)).reason, /bob is revoked/)
    assert.deepEqual(await bodiesOf(bob), ['fills the inbox'])
  })

  it('ends the calls that are open in both directions', async () => {
    const { alice, bob } = await pairedNodes()
    const signals = new Map()
    for (const node of [alice, bob]) {
      await node.handle('hang', ({ signal }) => once(signals.set(node, signal).get(node), 'abort'), {
        allow: 'contacts',
      })
    }
    const outgoing = refusal(alice.call('bob', 'hang'), 'ERR_CONTACT_REVOKED')
    const incoming = refusal(bob.call('alice', 'hang'), 'ERR_CLOSED')
    await eventually(() => signals.size === 2)
    await alice.request('contacts.revoke', { peer: 'bob' })
    assert.equal(signals.get(alice).reason.symbol, 'ERR_CONTACT_REVOKED')
    await outgoing
    await bob.close()
    await incoming
  })
})
