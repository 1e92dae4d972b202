import assert from 'node:assert/strict'
import { Quota } from '../../dist/store/quota.js'
import { refusal } from '../support/waiting.js'
import { simulatedStore } from './stores.js'

const LIMIT = { count: 3, bytes: 100 }

describe('Quota', () => {
  it('limits each peer by count and by bytes, and always has room for one item', () => {
    const quota = new Quota(simulatedStore().store, 'usage', LIMIT)
    quota.add('alice', 60)
    assert.deepEqual([quota.hasRoom('alice', 40), quota.hasRoom('alice', 41)], [true, false])
    quota.add('alice', 1)
    quota.add('alice', 1)
    assert.deepEqual([quota.hasRoom('alice', 0), quota.hasRoom('bob', 5000)], [false, true])
  })

  it('survives a restart, and leaves no row for a peer that holds nothing', async () => {
    const first = simulatedStore()
    const before = new Quota(first.store, 'usage', LIMIT)
    for (const peer of ['alice', 'alice', 'bob']) before.add(peer, 10)
    await first.commit()
    const { store, time, drive, commit } = first.restart()
    const quota = new Quota(store, 'usage', LIMIT)
    assert.equal(await time.finish(quota.total()), 3)
    for (const peer of ['alice', 'bob']) quota.release(peer, 10)
    await commit()
    assert.deepEqual([quota.of('alice'), drive.keys], [{ count: 1, bytes: 10 }, ['p/usage/alice']])
  })

  it('does not count what a failed write dropped', async () => {
    const { store, drive, commit } = simulatedStore()
    const quota = new Quota(store, 'usage', LIMIT)
    drive.full = true
    quota.add('alice', 10)
    await refusal(commit(), 'ERR_STORAGE')
    assert.deepEqual(quota.of('alice'), { count: 0, bytes: 0 })
  })
})
