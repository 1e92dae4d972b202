import assert from 'node:assert/strict'
import { join } from 'node:path'
import fc from 'fast-check'
import { secureRandom } from '../../dist/crypto/random.js'
import { Vault } from '../../dist/crypto/vault.js'
import { Runtime } from '../../dist/runtime/runtime.js'
import { IdTable } from '../../dist/store/id-table.js'
import { LevelDisk } from '../../dist/store/level-disk.js'
import { Store } from '../../dist/store/store.js'
import { defer, temporaryFolder } from '../support/cleanup.js'

async function openStore() {
  const disk = await LevelDisk.open(join(temporaryFolder(), 'db'))
  const store = new Store(disk, new Vault(secureRandom(32), secureRandom), new Runtime())
  defer(() => store.close())
  return store
}

describe('a table of ids', () => {
  it('answers like a map in whatever order ids come, across commits and with empty caches', async () => {
    const store = await openStore()
    const step = fc.tuple(
      fc.constantFrom('put', 'remove', 'reopen', 'drop', 'put while dropping'),
      fc.constantFrom('a', 'b'),
      fc.stringMatching(/^[A-c0-1]{1,2}$/),
    )
    let tables = 0
    const property = fc.asyncProperty(fc.array(step, { maxLength: 30 }), async (steps) => {
      const name = `ids-${tables++}`
      const model = new Map()
      let table = new IdTable(store, name)
      for (const [index, [action, group, id]] of steps.entries()) {
        if (action === 'put') model.set(table.put(group, id, index), index)
        else if (action === 'drop') await table.dropIfEmpty(group)
        else if (action === 'put while dropping') {
          const dropped = table.dropIfEmpty(group)
          await store.committed()
          model.set(table.put(group, id, index), index)
          await dropped
        } else if (action === 'remove') {
          table.remove(group, id)
          model.delete(`${group}/${id}`)
        } else table = await store.committed().then(() => new IdTable(store, name))
        for (const [, group, id] of steps) assert.equal(table.get(group, id), model.get(`${group}/${id}`))
      }
    })
    await fc.assert(property, { seed: 1, numRuns: 40 })
  })

  it('needs no read for the ids that a node makes one after another', async () => {
    const store = await openStore()
    const runtime = new Runtime()
    const table = new IdTable(store, 'ids')
    table.put('peer', runtime.newId(), 1)
    store.read = (key) => assert.fail(`read ${key}`)
    for (let count = 0; count < 2000; count++) {
      const id = runtime.newId()
      assert.equal(table.get('peer', id), undefined)
      table.put('peer', id, 1)
    }
  })
})
