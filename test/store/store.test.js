import assert from 'node:assert/strict'
import { Table } from '../../dist/store/table.js'
import { refusal } from '../support/waiting.js'
import { levelStore, simulatedStore } from './stores.js'

function withTable() {
  const parts = simulatedStore()
  const writes = []
  parts.drive.onWrite = (changes) => writes.push(changes.map(([key, value]) => `${key}=${value}`))
  const writeBegun = () => parts.time.until(() => writes.length > 0, 1000)
  return { ...parts, writes, writeBegun, table: new Table(parts.store, 't', { cache: 8 }) }
}

describe('Store', () => {
  it('writes one turn as one batch, with the last value of each row', async () => {
    const { table, writes, commit } = withTable()
    table.put('a', 1)
    table.put('b', 2)
    table.put('a', 3)
    await commit()
    assert.deepEqual(writes, [['p/t/a=3', 'p/t/b=2']])
  })

  it('fills the next batch while one is syncing, and reads through both', async () => {
    const { store, writes, writeBegun, commit } = withTable()
    const table = new Table(store, 't')
    table.put('a', 1)
    table.put('b', 1)
    await writeBegun()
    table.delete('b')
    table.put('c', 2)
    assert.deepEqual(['a', 'b', 'c'].map(table.get, table), [1, undefined, 2])
    await commit()
    assert.deepEqual(writes[1], ['p/t/b=undefined', 'p/t/c=2'])
  })

  it('runs effects in order, each after its batch is on disk', async () => {
    const { store, table, drive, writeBegun, commit } = withTable()
    const seen = []
    const note = (name) => store.afterCommit(() => void seen.push([name, drive.keys.length]))
    table.put('a', 1)
    note('first')
    note('second')
    await writeBegun()
    note('third')
    table.put('b', 1)
    assert.deepEqual(seen, [])
    await commit()
    assert.deepEqual(seen, [
      ['first', 1],
      ['second', 1],
      ['third', 2],
    ])
  })

  it('lets a finisher add rows and further finishers to its own batch', async () => {
    const { store, table, writes, commit } = withTable()
    store.beforeCommit(() => {
      table.put('a', 1)
      store.beforeCommit(() => table.put('b', 2))
    })
    await commit()
    assert.deepEqual(writes, [['p/t/a=1', 'p/t/b=2']])
  })

  it('logs an effect that throws, and runs the next', async () => {
    const { store, errors, commit } = withTable()
    let ran = false
    store.afterCommit(() => assert.fail('broken'))
    store.afterCommit(() => void (ran = true))
    await commit()
    assert.deepEqual([errors, ran], [['broken'], true])
  })

  it('drops a failed batch and the one behind it, with their effects, until the disk recovers', async () => {
    const { store, table, drive, time, writes, writeBegun, commit } = withTable()
    table.put('kept', 1)
    await commit()
    writes.length = 0
    drive.full = true
    table.put('failed', 1)
    let effects = 0
    store.afterCommit(() => void effects++)
    await writeBegun()
    table.put('kept', 2)
    store.afterCommit(() => void effects++)
    await refusal(commit(), 'ERR_STORAGE', /the disk is full/)
    assert.deepEqual([table.get('kept'), table.get('failed')], [1, undefined])
    await time.pass(60_000)
    await refusal(() => table.put('more', 1), 'ERR_STORAGE')

    drive.full = false
    assert.ok(await time.until(() => !store.failure, 1100))
    table.put('more', 1)
    await commit()
    assert.deepEqual([table.get('kept'), effects, drive.keys.includes('p/t/more')], [1, 0, true])
  })

  it('sees a write that was reported as failed and reached the disk all the same', async () => {
    const { store, table, drive, time, commit } = withTable()
    drive.dice.chance = () => true
    drive.full = true
    table.put('a', 1)
    await refusal(commit(), 'ERR_STORAGE')
    assert.equal(table.get('a'), undefined)
    drive.full = false
    await time.until(() => !store.failure, 2000)
    assert.equal(table.get('a'), 1)
  })

  it('commits to LevelDB what is staged when it closes, and then refuses writes', async () => {
    const { store, reopen } = await levelStore()
    const table = new Table(store, 't')
    table.put('a', 1)
    assert.equal(new Table((await reopen()).store, 't').get('a'), 1)
    await refusal(() => table.put('b', 1), 'ERR_CLOSED')
  })

  it('refuses a LevelDB folder that is in use', async () => {
    await refusal(levelStore((await levelStore()).folder), 'ERR_HOME_IN_USE', /already running/)
  })
})
