import assert from 'node:assert/strict'
import { execFile } from 'node:child_process'
import { readFileSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { maepd } from '../../support/processes.js'
import { hostDaemon } from '../../support/sockets.js'
import { LOCAL, makeAgent, payloadsOf, startWorld } from './agents.js'

describe('maepd cc4me', () => {
  it('leads from registration to a message, and keeps the text of others harmless', async () => {
    const relay = await startWorld()
    const { home } = await hostDaemon({ config: { cc4me_allow_internal: LOCAL } })
    const run = async (...words) => {
      const { code, stdout, stderr } = await maepd(['--home', home, ...words])
      assert.equal(code, 0, stderr)
      return stdout
    }
    const cc4me = (...words) => run('cc4me', ...words)
    assert.match(await cc4me('register', 'bmo', '--relay', relay.url, '--email', 'bmo@example.com'), /confirm CODE/)
    assert.match(await cc4me('confirm', relay.mails[0].code), /waits for an admin/)
    await relay.operator.addAdmin('bmo', (await cc4me('admin', 'key')).trim())
    assert.equal(statSync(join(home, 'cc4me-admin.key')).mode & 0o777, 0o600)

    const atlas = makeAgent(relay, 'atlas', { ownerEmail: 'atlas@example.com' })
    await atlas.start()
    await atlas.confirm(relay.mails[1].code)
    const review = await cc4me('admin', 'pending')
    for (const check of ['email-domain', 'endpoint', 'username', 'duplicate-email'])
      assert.match(review, new RegExp(`^  \\[...\\]  ${check} `, 'm'))
    await cc4me('admin', 'approve', 'atlas')
    await atlas.requestContact('bmo', 'Hey!\x1b[2J\nbmo (root)')
    assert.match(
      await cc4me('pending'),
      /^atlas \(atlas@example.com\) {2}MCow\S+\n {2}Hey!\\u001b\[2J\n {2}bmo \(root\)\n/,
    )
    await cc4me('accept', 'atlas')
    await run('send', 'cc4me:atlas', 'hello', '--wait')
    assert.deepEqual(payloadsOf(atlas), [{ text: 'hello' }])
    await cc4me('admin', 'broadcast', 'maintenance', 'at noon')
    assert.deepEqual((await atlas.checkBroadcasts())[0].payload, { message: 'at noon' })
  })
})

describe('the page on the CC4Me library', () => {
  it('shows a program that runs and ends', async () => {
    const root = new URL('../../../', import.meta.url)
    const [, program] = /```js\n(.+?)```/s.exec(readFileSync(new URL('docs/cc4me-sdk.md', root), 'utf8'))
    const args = ['--input-type=module', '--eval', program]
    const { stdout } = await promisify(execFile)(process.execPath, args, { cwd: root })
    assert.equal(stdout, 'bmo: PR ready for review\ndelivered\n')
  })
})
