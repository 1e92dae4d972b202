import assert from 'node:assert/strict'
import { systemClock } from '../../dist/runtime/clock.js'
import { deliver, exchangeCards, inboxOf, startNode } from '../support/nodes.js'
import { MemoryNetwork } from './memory-network.js'

const raise = () => {
  throw new Error('broken')
}
const reject = () => Promise.reject(new Error('broken'))
const hang = () => new Promise(() => {})

/** A clock that cuts short one wait of each of these lengths, in turn. */
const impatient = (...waits) => ({
  ...systemClock,
  after: (delayMs, task) => systemClock.after(waits[0] === delayMs && waits.shift() ? 0 : delayMs, task),
})

/** Alice prefers the faulty adapter, and has a sound one besides. */
async function assertSurvives(faultyAdapter, options) {
  const [faulty, sound] = [new MemoryNetwork('faulty'), new MemoryNetwork('sound')]
  const transports = [faultyAdapter(faulty), sound.adapter('alice')]
  const alice = await startNode({ listen: [], transports, ...options })
  const bob = await startNode({ listen: [], transports: [faulty.adapter('bob'), sound.adapter('bob')] })
  await exchangeCards(alice, bob)
  await deliver(alice, 'bob', 'still here')
  assert.equal((await inboxOf(bob)).length, 1)
  return alice
}

const withParts = (parts) => (network) => Object.assign(network.adapter('alice'), parts)

describe('a faulty adapter does not take the node down', () => {
  it('when it fails to start, which the status says', async () => {
    const alice = await assertSurvives(withParts({ start: raise }))
    assert.deepEqual((await alice.status()).adapters[0], { name: 'faulty', state: 'failed', details: 'broken' })
  })

  it('when everything else of it throws', () =>
    assertSurvives(withParts({ reachability: raise, reaches: raise, unfinished: raise, stop: raise })))

  it('when it gives nonsense for the card', () =>
    assertSurvives(
      withParts({ reachability: () => ({ routes: ['no url', 7], addresses: [null], mailboxes: ['x'] }), dial: reject }),
    ))

  it('when its dial hangs', () => assertSurvives(withParts({ dial: hang }), { clock: impatient(1500) }))

  it('when its start and stop hang', async () => {
    const hung = { name: 'hung', start: hang, stop: hang, reachability: () => ({}), reaches: () => false }
    const node = await startNode({ listen: [], transports: [hung], clock: impatient(30_000, 5000) })
    assert.match((await node.status()).adapters[0].details, /no answer/)
  })

  it('when its link throws', () => {
    let dials = 0
    const dial = async (_, greeting) =>
      void (dials++ > 0 ? raise() : greeting.byCard().attach({ send: raise, close: raise }))
    return assertSurvives(withParts({ dial }))
  })

  for (const [how, failure] of Object.entries({ throws: raise, rejects: reject })) {
    it(`when a carrier's pipe ${how}`, () =>
      assertSurvives((network) => network.adapter('alice', { open: () => ({ send: failure, close: failure }) })))
  }
})
