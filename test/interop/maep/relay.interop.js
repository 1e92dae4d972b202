// Two real daemons that listen nowhere, and go-libp2p's circuit relay with its default limits.
import assert from 'node:assert/strict'
import { LARGEST_BODY, lostAttempts, randomBodies, transferByRelay } from '../../support/transfers.js'
import { startHiddenMaepd } from './daemons.js'
import { buildGoProgram, startGoRelay } from './go-program.js'

const TOTAL_BYTES = 5_000_000

/** Unless Bob has the relay too, he is the only one who can dial, and no second link replaces the first. */
async function pairedThroughRelay({ bothReserve = false } = {}) {
  const relay = await startGoRelay()
  assert.deepEqual([relay.limit_bytes, relay.limit_sec], [128 * 1024, 120])
  const [alice, bob] = await Promise.all([startHiddenMaepd(relay), startHiddenMaepd(bothReserve ? relay : undefined)])
  await bob.join((await alice.invite({ name: 'bob' })).token, { name: 'alice' })
  return { relay, alice, bob }
}

/** The relay itself saw the bytes pass, and turned no circuit down: it allows a peer only 16 at a time. */
function assertCarried(relay, bytes) {
  const carried = relay.seen('carried').reduce((total, event) => total + event.bytes, 0)
  assert.ok(carried > bytes, `${carried} bytes`)
  assert.ok(relay.seen('circuit').length > bytes / (2 * relay.limit_bytes))
  assert.deepEqual(new Set(relay.seen('circuit').map(({ status }) => status)), new Set(['OK']))
}

describe('two daemons behind a stock Go relay', function () {
  this.timeout(300_000)
  before(buildGoProgram)

  for (const length of [1000, LARGEST_BODY]) {
    const count = Math.ceil(TOTAL_BYTES / length)

    it(`move 5 MB as ${count} messages, from the dialer and then to it`, async () => {
      const { relay, alice, bob } = await pairedThroughRelay()
      assert.equal(lostAttempts(await transferByRelay(bob, alice, randomBodies(count, length))), 0)
      assertCarried(relay, TOTAL_BYTES)
      assert.equal(lostAttempts(await transferByRelay(alice, bob, randomBodies(count, length))), 0)
      assertCarried(relay, 2 * TOTAL_BYTES)
    })
  }

  it('make calls that are larger than a circuit while messages flow both ways', async () => {
    const { alice, bob } = await pairedThroughRelay({ bothReserve: true })
    await alice.handle('echo', ({ params }) => params, { allow: ['bob'] })
    await Promise.all([
      transferByRelay(alice, bob, randomBodies(100, 10_000)),
      transferByRelay(bob, alice, randomBodies(100, 10_000)),
      ...randomBodies(3, 250_000).map(async (text) => assert.ok((await bob.call('alice', 'echo', text)) === text)),
    ])
  })

  it('have only its circuit on their cards, and no mailbox', async () => {
    const { relay, alice } = await pairedThroughRelay()
    const { addresses, mailboxes } = (await alice.exportCard()).payload
    assert.deepEqual(addresses, [`${relay.address}/p2p-circuit/p2p/${alice.peerId}`])
    assert.equal(mailboxes, undefined)
  })
})
