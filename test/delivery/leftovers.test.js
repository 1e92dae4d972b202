import assert from 'node:assert/strict'
import { join } from 'node:path'
import { LevelDisk } from '../../dist/store/level-disk.js'
import { DAY } from '../../dist/wire/limits.js'
import { AdjustableClock } from '../support/adjustable-clock.js'
import { deliver, pairedNodes } from '../support/nodes.js'
import { bodiesOf } from '../support/observing.js'
import { eventually } from '../support/waiting.js'

async function talkAndRemove() {
  const clock = new AdjustableClock()
  const { alice, bob } = await pairedNodes({ clock }, { clock })
  await deliver(bob, 'alice', 'one')
  await deliver(alice, 'bob', 'two')
  await alice.request('contacts.remove', { peer: 'bob' })
  return { alice, bob, clock }
}

/** Stops the node to look. */
async function tablesNaming(node, peerId) {
  await node.close()
  const disk = await LevelDisk.open(join(node.home, 'db'))
  const tables = []
  for await (const [key] of disk.snapshot()) if (key.includes(peerId)) tables.push(key.split('/')[1])
  await disk.close()
  return tables
}

describe('a removed contact', () => {
  it('has no row left once retention is over', async () => {
    const { alice, bob, clock } = await talkAndRemove()
    await alice.request('inbox.ack', { msg_ids: (await alice.request('inbox.list')).messages.map((m) => m.msg_id) })
    assert.ok((await tablesNaming(alice, bob.peerId)).includes('queue'))
    clock.skip(32 * DAY)
    await eventually(async () => {
      const node = await alice.restart()
      await node.request('keys.purge')
      return (await tablesNaming(node, bob.peerId)).length === 0
    }, 'the last row to go')
  })

  it('that has come back keeps its queues', async () => {
    const { alice, bob, clock } = await talkAndRemove()
    await alice.importCard(await bob.exportCard(), { name: 'bob' })
    await deliver(alice, 'bob', 'three')
    clock.skip(32 * DAY)
    await alice.request('keys.purge')
    await deliver(alice, 'bob', 'four')
    assert.deepEqual(await bodiesOf(bob), ['two', 'three', 'four'])
  })
})
