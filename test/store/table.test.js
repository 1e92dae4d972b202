import assert from 'node:assert/strict'
import fc from 'fast-check'
import { sortable, withPlaintextCodec } from '../../dist/store/codecs.js'
import { Table } from '../../dist/store/table.js'
import { refusal } from '../support/waiting.js'
import { levelStore } from './stores.js'

async function keysOf(entries) {
  const keys = []
  for await (const [key] of entries) keys.push(key)
  return keys
}

describe('Table', () => {
  it('behaves like a map through any commits, whatever its cache holds', async () => {
    const { store } = await levelStore()
    const key = fc.constantFrom('a', 'b', 'c', 'd')
    const steps = fc.array(fc.tuple(fc.constantFrom('put', 'delete', 'get', 'commit'), key, fc.nat()), { minLength: 9 })
    let tables = 0
    const property = fc.asyncProperty(steps, fc.nat(3), fc.boolean(), async (steps, cache, sealed) => {
      const [table, model] = [new Table(store, `t${tables++}`, { cache, sealed }), new Map()]
      for (const [step, key, value] of steps) {
        if (step === 'put') model.set(key, (table.put(key, value), value))
        else if (step === 'delete') model.delete((table.delete(key), key))
        else if (step === 'get') assert.equal(table.get(key), model.get(key))
        else await store.committed()
      }
      await store.committed()
      assert.deepEqual(new Map(await table.page()), model)
    })
    await fc.assert(property, { seed: 1, numRuns: 40 })
  })

  it('pages committed rows by prefix, in both directions, and none of another table', async () => {
    const { store } = await levelStore()
    const table = new Table(store, 'queue')
    for (const key of ['a/1', 'a/2', 'a/2x', 'a/é', 'b/1']) table.put(key, 1)
    new Table(store, 'queue-slot').put('a/3', 1)
    await store.committed()
    assert.deepEqual(await keysOf(table.entries({ prefix: 'a/' })), ['a/1', 'a/2', 'a/2x', 'a/é'])
    assert.deepEqual(await keysOf(await table.page({ after: 'a/2', limit: 2 })), ['a/2x', 'a/é'])
    assert.deepEqual(await keysOf(table.entries({ after: 'a/2x', reverse: true })), ['a/2', 'a/1'])
  })

  it('bounds a page in bytes, and still reads every row', async () => {
    const { store } = await levelStore()
    const table = new Table(store, 'large')
    const keys = Array.from({ length: 20 }, (_, count) => sortable(count))
    for (const key of keys) table.put(key, 'x'.repeat(256 * 1024))
    await store.committed()
    assert.ok((await table.page()).length <= 5)
    assert.deepEqual(await keysOf(table.entries()), keys)
  })

  it('seals a value to its row', async () => {
    const { store } = await levelStore()
    const table = new Table(store, 'secret', { sealed: true, codec: withPlaintextCodec(({ note }) => ({ note })) })
    const value = { note: 'two\nlines', plaintext: Buffer.from('private\nwords') }
    table.put('a', value)
    await store.committed()
    assert.deepEqual(table.get('a'), value)
    const stored = store.disk.get('s/secret/a')
    assert.ok(!stored.includes('private') && !stored.includes('lines'))
    await store.disk.write([['s/secret/b', stored]])
    await refusal(() => table.get('b'), 'ERR_STORE_FORMAT', /s\/secret\/b is damaged/)
  })

  it('has keys that sort like their numbers', () => {
    const number = fc.integer({ min: 0, max: 2 ** 48 - 1 })
    fc.assert(
      fc.property(number, number, (a, b) => a < b === sortable(a) < sortable(b)),
      { seed: 1 },
    )
  })
})
