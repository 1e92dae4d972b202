import assert from 'node:assert/strict'
import { appendFileSync } from 'node:fs'
import { join } from 'node:path'
import { LevelDisk, roomTakenBy } from '../../dist/store/level-disk.js'
import { SEALED_RANGE } from '../../dist/store/table.js'
import { MIB } from '../../dist/wire/limits.js'
import { defer, temporaryFolder } from '../support/cleanup.js'
import { eventually } from '../support/waiting.js'

async function diskWithLongNotes() {
  const folder = join(temporaryFolder(), 'db')
  const disk = await LevelDisk.open(folder)
  defer(() => disk.close())
  appendFileSync(join(folder, 'LOG'), 'Compacted\n'.repeat(MIB))
  assert.ok((await roomTakenBy(folder)) > 9 * MIB)
  return { disk, folder }
}

describe("LevelDB's own log", () => {
  it('is emptied by a purge', async () => {
    const { disk, folder } = await diskWithLongNotes()
    await disk.purge(SEALED_RANGE)
    assert.ok((await roomTakenBy(folder)) < MIB)
  })

  it('is emptied as rows are written, for servers that never purge', async () => {
    const { disk, folder } = await diskWithLongNotes()
    await disk.write([['row', Buffer.alloc(5 * MIB)]])
    await eventually(async () => (await roomTakenBy(folder)) < 6 * MIB)
    assert.equal(disk.get('row').length, 5 * MIB)
  })
})
