import assert from 'node:assert/strict'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { connect } from '../../dist/index.js'
import { MINUTE } from '../../dist/wire/limits.js'
import { defer, temporaryFolder } from '../support/cleanup.js'
import { filesOf, sealedTablesOf, secretsOf } from '../support/homes.js'
import { deliver, startNode } from '../support/nodes.js'
import { startDaemon } from '../support/processes.js'
import { tappedPair } from '../support/tapped-network.js'
import { eventually, refusal } from '../support/waiting.js'

/** Raw, hex, and both kinds of base64 at each of the three alignments. */
function spellingsOf(secret) {
  const bytes = Buffer.from(secret)
  const base64 = [0, 1, 2].flatMap((start) =>
    ['base64', 'base64url'].map((encoding) => bytes.subarray(start, start + 15).toString(encoding)),
  )
  return [bytes, bytes.toString('hex'), bytes.toString('hex').toUpperCase(), ...base64]
}

function namesOfFilesWith(files, needles) {
  return Object.keys(files).filter((name) => needles.some((needle) => files[name].includes(needle)))
}

/** Either end will do, because LevelDB's log splits a value at the edge of a block. */
function isOnDisk(home, { sealed }) {
  return namesOfFilesWith(filesOf(home), [sealed.subarray(0, 24), sealed.subarray(-24)]).length > 0
}

describe("a node's files", () => {
  it('hold no message text and no private key in clear, and neither does its debug log', async () => {
    const home = temporaryFolder()
    writeFileSync(join(home, 'config.json'), '{"log_level": "debug"}')
    const [alice, daemon] = await Promise.all([startNode(), startDaemon({ home })])
    const bob = await connect({ home })
    defer(() => bob.close())
    const { token } = await bob.invite({ name: 'alice' })
    await alice.join(token, { name: 'bob' })
    const texts = []
    const text = (what) => texts[texts.push(`${what}, which nobody else may read`) - 1]

    await deliver(alice, 'bob', text('incoming body'), { topic: text('topic') })
    await deliver(bob, 'alice', text('outgoing body'), { idempotencyKey: text('send key') })
    await bob.handle('answer', () => text('result'), { allow: ['alice'] })
    await bob.handle('fail', () => Promise.reject(new Error(text('failure'))), { allow: ['alice'] })
    await alice.call('bob', 'answer', text('params'), { idempotencyKey: text('call key') })
    await refusal(alice.call('bob', 'fail'), 'ERR_HANDLER_FAILED')
    await alice.close()
    const { msg_id: id } = await bob.send('alice', text('queued body'))
    await eventually(async () => (await bob.receipt(id)).attempts.some(({ outcome }) => outcome === 'unreachable'))
    const { stdout, stderr } = await daemon.stop()

    for (const [folder, output] of [
      [home, stdout + stderr],
      [alice.home, JSON.stringify(alice.logs)],
    ]) {
      const { seed, signedPrekeys, oneTimePrekeys, sessions } = await secretsOf(folder)
      const ratchetKeys = sessions.flatMap(({ ratchet: { rootKey, ownKey, sending, receiving } }) =>
        [rootKey, ownKey?.secretKey, sending?.key, receiving?.key].filter(Boolean),
      )
      assert.ok(ratchetKeys.length >= 2)
      const secrets = [...texts, seed, ...signedPrekeys.values(), ...oneTimePrekeys.values(), ...ratchetKeys]
      const files = { ...filesOf(folder), output: Buffer.from(output) }
      for (const secret of secrets) assert.deepEqual(namesOfFilesWith(files, spellingsOf(secret)), [], `${secret}`)
      assert.deepEqual(namesOfFilesWith(files, [token]), [])
    }
    // The same search does find what is not sealed.
    const found = namesOfFilesWith(filesOf(home), spellingsOf(alice.peerId))
    assert.ok(found.includes('maepd.log') && found.some((name) => name.startsWith('db')), `${found}`)
  })

  for (const when of ['on request', 'on schedule']) {
    it(`lose old ratchet states, spent prekeys and read messages in a purge ${when}`, async () => {
      const { clock, alice, start, bob: first } = await tappedPair({}, { config: { purge_interval_minutes: 10 } })
      let bob = first
      const card = await bob.exportCard()
      const oneTimeId = card.payload.prekey_bundle.one_time_prekey.id
      const { msg_id: id } = await deliver(alice, 'bob', 'read and gone')
      await bob.close()
      const table = await sealedTablesOf(bob.home)
      const superseded = [
        ...table('session'),
        ...table('inbox'),
        ...table('one-time-prekey').filter(({ key }) => key === oneTimeId),
      ]
      assert.equal(superseded.length, 3)

      bob = await bob.restart()
      await deliver(alice, 'bob', 'turns the ratchet')
      await bob.request('inbox.ack', { msg_ids: [id] })
      const carol = await start()
      await bob.importCard(await carol.exportCard(), { name: 'carol' })
      await carol.importCard(card, { name: 'bob' })
      await deliver(carol, 'bob', 'spends the prekey')
      for (const row of superseded) assert.ok(isOnDisk(bob.home, row), `${row.key} before the purge`)
      assert.equal((await bob.request('keys.status')).last_purged_at, undefined)

      if (when === 'on request') await bob.request('keys.purge')
      else clock.skip(10 * MINUTE)
      await eventually(async () => (await bob.request('keys.status')).last_purged_at)
      await bob.close()
      for (const row of superseded) assert.ok(!isOnDisk(bob.home, row), `${row.key} after the purge`)
      assert.ok(isOnDisk(bob.home, table('identity')[0]))
    })
  }
})
