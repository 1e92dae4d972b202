import assert from 'node:assert/strict'
import { readFileSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { restoreNode } from '../../dist/node/restore.js'
import { temporaryFolder } from '../support/cleanup.js'
import { filesOf } from '../support/homes.js'
import { deliver, pairedNodes, startNode } from '../support/nodes.js'
import { bodiesOf } from '../support/observing.js'
import { refusal } from '../support/waiting.js'

const PASSPHRASE = 'correct horse'

async function backUp(node) {
  const path = join(temporaryFolder(), 'backup')
  await node.request('backup.create', { path, passphrase: PASSPHRASE })
  return path
}

describe('a backup', () => {
  it('of a node that is receiving is consistent and encrypted, and works in another home', async () => {
    const { alice, bob } = await pairedNodes()
    writeFileSync(join(bob.home, 'config.json'), '{"prekey_rotation_days": 9}')
    await deliver(alice, 'bob', 0)
    let path
    const backingUp = backUp(bob).then((written) => (path = written))
    for (let number = 1; !path && number < 2000; number++) await deliver(alice, 'bob', number)
    await backingUp
    await bob.close()
    assert.equal(statSync(path).mode & 0o777, 0o600)
    for (const clear of [alice.peerId, bob.peerId, 'prekey_rotation_days'])
      assert.ok(!readFileSync(path).includes(clear))

    const home = temporaryFolder()
    assert.equal((await restoreNode(path, PASSPHRASE, home, {})).peer_id, bob.peerId)
    assert.match(readFileSync(join(home, 'config.json'), 'utf8'), /9/)
    const restored = await startNode({ home })
    const bodies = await bodiesOf(restored, 1)
    assert.deepEqual(bodies, [...Array((await restored.status()).inbox).keys()])
    await deliver(alice, 'bob', 'after')
    assert.deepEqual(await bodiesOf(restored), [...bodies, 'after'])
  })

  it('never replaces a file, and needs a passphrase', async () => {
    const node = await startNode()
    const path = join(temporaryFolder(), 'taken')
    await refusal(node.request('backup.create', { path, passphrase: ' ' }), 'ERR_PASSPHRASE')
    writeFileSync(path, 'mine')
    await refusal(node.request('backup.create', { path, passphrase: PASSPHRASE }), 'ERR_INVALID_PARAMS', /exists/)
    assert.equal(readFileSync(path, 'utf8'), 'mine')
  })

  it('changes nothing when the passphrase is wrong, or the file is cut short, damaged or newer', async () => {
    const node = await startNode()
    const path = await backUp(node)
    await node.close()
    const [whole, before] = [readFileSync(path), filesOf(node.home)]
    const flipped = Buffer.from(whole)
    flipped[whole.length - 500] ^= 1
    const END_RECORD_BYTES = 4 + 24 + 16
    for (const [bytes, passphrase, symbol, details] of [
      [whole, 'wrong', 'ERR_PASSPHRASE', /not the passphrase/],
      [whole.subarray(0, -END_RECORD_BYTES), PASSPHRASE, 'ERR_BACKUP_INVALID', /cut short/],
      [flipped, PASSPHRASE, 'ERR_BACKUP_INVALID', /damaged/],
      ['', PASSPHRASE, 'ERR_BACKUP_INVALID', /not a maepd backup/],
      ['{"type":"maepd-backup","format":99}\n', PASSPHRASE, 'ERR_STORE_FORMAT', /format 99/],
    ]) {
      writeFileSync(path, bytes)
      await refusal(restoreNode(path, passphrase, node.home, { replace: true }), symbol, details)
      assert.deepEqual(filesOf(node.home), before)
    }
  })

  it('goes over another node only when told to and when that has stopped, and keeps it aside', async () => {
    const [source, target] = await Promise.all([startNode(), startNode()])
    const path = await backUp(source)
    await source.close()
    await refusal(restoreNode(path, PASSPHRASE, target.home, {}), 'ERR_HOME_IN_USE', /--replace/)
    await refusal(restoreNode(path, PASSPHRASE, target.home, { replace: true }), 'ERR_HOME_IN_USE', /running/)
    await target.close()
    const { replaced_store: aside } = await restoreNode(path, PASSPHRASE, target.home, { replace: true })
    assert.equal((await target.restart()).peerId, source.peerId)
    assert.equal((await startNode({ home: aside })).peerId, target.peerId)
  })
})
