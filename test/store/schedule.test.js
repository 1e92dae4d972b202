import assert from 'node:assert/strict'
import { Schedule } from '../../dist/store/schedule.js'
import { Table } from '../../dist/store/table.js'
import { HOUR, MINUTE, SECOND } from '../../dist/wire/limits.js'
import { simulatedStore } from './stores.js'

function withSchedule(parts = simulatedStore()) {
  const schedule = new Schedule(parts.store, parts.runtime)
  const done = new Table(parts.store, 'done')
  const ran = []
  const plan = schedule.task('note', (key) => {
    assert.notEqual(key, 'broken', 'broken task')
    ran.push(key)
    done.put(key, parts.time.now)
  })
  schedule.start()
  return { ...parts, schedule, plan, ran, done }
}

describe('Schedule', () => {
  it('runs tasks in order of time, within the second after each is due', async () => {
    const { plan, ran, done, time } = withSchedule()
    const due = { late: time.now + HOUR + 1, early: time.now + 2500, middle: time.now + MINUTE }
    for (const [key, at] of Object.entries(due)) {
      plan(key, at)
      await time.pass(100)
    }
    await time.pass(2 * HOUR)
    assert.deepEqual(ran, ['early', 'middle', 'late'])
    for (const [key, at] of Object.entries(due)) assert.ok(done.get(key) >= at && done.get(key) < at + 1010, key)
  })

  it('keeps the plans of one commit and one second in one row, and deletes it afterwards', async () => {
    const { plan, ran, time, drive, commit } = withSchedule()
    const rows = () => drive.keys.filter((key) => key.includes('schedule')).length
    for (let count = 1; count <= 500; count++) plan(`${count}`, time.now + MINUTE + count)
    await commit()
    assert.equal(rows(), 1)
    await time.pass(2 * MINUTE)
    assert.deepEqual([ran.length, rows()], [500, 0])
  })

  it('catches up after a restart, over many pages', async () => {
    const first = withSchedule()
    const keys = Array.from({ length: 100 }, (_, count) => `${count}`)
    for (const key of keys) first.plan(key, first.time.now + MINUTE + key * SECOND)
    await first.commit()
    const stopped = first.restart()
    await first.time.pass(HOUR)
    const { ran, time } = withSchedule(stopped)
    await time.pass(SECOND)
    assert.deepEqual([first.ran, ran], [[], keys])
  })

  it('does what fell due on a full disk once there is room', async () => {
    const { plan, done, time, drive, commit } = withSchedule()
    plan('a', time.now + MINUTE)
    await commit()
    drive.full = true
    await time.pass(10 * MINUTE)
    assert.equal(done.get('a'), undefined)
    drive.full = false
    await time.pass(2 * SECOND)
    assert.deepEqual(drive.keys, ['p/done/a'])
  })

  it('logs a task that throws, and runs the others', async () => {
    const { plan, ran, time, errors } = withSchedule()
    for (const key of ['broken', 'fine']) plan(key, time.now + SECOND)
    await time.pass(HOUR)
    assert.deepEqual([ran, errors.length], [['fine'], 1])
  })

  it('deletes a retained row within the hour after its time', async () => {
    const { schedule, done, time } = withSchedule()
    done.put('a', 1)
    schedule.retention(done)('a', time.now + 90 * MINUTE)
    await time.pass(90 * MINUTE)
    assert.equal(done.get('a'), 1)
    await time.pass(HOUR)
    assert.equal(done.get('a'), undefined)
  })
})
