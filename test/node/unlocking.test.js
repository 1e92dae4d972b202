import assert from 'node:assert/strict'
import { readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { changePassphrase } from '../../dist/store/store-file.js'
import { filesOf } from '../support/homes.js'
import { startNode } from '../support/nodes.js'
import { refusal } from '../support/waiting.js'

async function assertRefusedUntouched(options, symbol, details) {
  const before = filesOf(options.home)
  await refusal(startNode(options), symbol, details)
  assert.deepEqual(filesOf(options.home), before)
}

describe('a store', () => {
  it('is refused untouched with a wrong passphrase or none, and opens with the right one', async () => {
    const node = await startNode({ passphrase: 'right' })
    const { home } = node
    await node.close()
    await assertRefusedUntouched({ home, passphrase: 'wrong' }, 'ERR_PASSPHRASE', /not the passphrase/)
    await assertRefusedUntouched({ home }, 'ERR_PASSPHRASE', /has a passphrase/)
    assert.equal((await node.restart()).peerId, node.peerId)
  })

  it('takes a passphrase while it runs, and then has its key in no file', async () => {
    const node = await startNode()
    const { key } = JSON.parse(readFileSync(join(node.home, 'store.json')))
    await changePassphrase(node.home, undefined, 'caf\u00e9')
    assert.equal((await node.request('keys.status')).passphrase, true)
    await node.close()
    for (const [name, bytes] of Object.entries(filesOf(node.home))) {
      assert.ok(!bytes.includes(key) && !bytes.includes(Buffer.from(key, 'base64url')), name)
    }
    assert.equal((await node.restart({ passphrase: 'cafe\u0301' })).peerId, node.peerId)
  })

  it('is refused untouched when its format is newer, or its key file is damaged or gone', async () => {
    const node = await startNode()
    const { home } = node
    await node.close()
    const path = join(home, 'store.json')
    const original = readFileSync(path, 'utf8')
    writeFileSync(path, JSON.stringify({ ...JSON.parse(original), format: 99 }))
    await assertRefusedUntouched({ home }, 'ERR_STORE_FORMAT', /format 99.*Upgrade/)
    writeFileSync(path, original.slice(0, 30))
    await assertRefusedUntouched({ home }, 'ERR_STORE_FORMAT', /damaged/)
    rmSync(path)
    await assertRefusedUntouched({ home }, 'ERR_STORE_FORMAT', /missing/)
    writeFileSync(path, original)
    assert.equal((await node.restart()).peerId, node.peerId)
  })
})
