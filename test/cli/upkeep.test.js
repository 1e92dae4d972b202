import assert from 'node:assert/strict'
import { spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { configSchema } from '../../dist/node/config.js'
import { defer, temporaryFolder } from '../support/cleanup.js'
import { deliver, inboxOf, LOOPBACK } from '../support/nodes.js'
import { BIN, maepd } from '../support/processes.js'
import { failed, hostDaemon, hostPair, succeeded } from '../support/sockets.js'
import { eventually } from '../support/waiting.js'

describe('maepd config', () => {
  it('mends a file with a typo, and writes only what is valid', async () => {
    const home = temporaryFolder()
    const path = join(home, 'config.json')
    const config = (...words) => maepd(['config', ...words, '--home', home])
    writeFileSync(path, '\ufeff{"lisen": [], "log_level": "warn"}\r\n')
    failed(await config('get'), 'ERR_CONFIG', /Did you mean "listen"/)
    succeeded(await config('unset', 'lisen'))
    succeeded(await config('set', 'listen', LOOPBACK))
    failed(await config('set', 'prekey_rotation_days', '3'), 'ERR_CONFIG', /Nothing was changed/)
    assert.deepEqual(JSON.parse(readFileSync(path, 'utf8')), { log_level: 'warn', listen: [LOOPBACK] })
  })

  it('has no setting that docs/configuration.md leaves out', () => {
    const page = readFileSync(new URL('../../docs/configuration.md', import.meta.url), 'utf8')
    for (const key of Object.keys(configSchema.shape)) assert.ok(page.includes(`\`${key}\``), key)
  })
})

describe('maepd keys, backup and restore', () => {
  it('rotates the signed prekey', async () => {
    const { signed_prekeys: prekeys } = await (await hostDaemon()).json('keys', 'rotate')
    assert.deepEqual(prekeys.map(({ state }) => state).sort(), ['current', 'grace'])
  })

  it('restores a running node elsewhere, with the passphrase from a file or the environment', async () => {
    const { alice, bob } = await hostPair()
    await deliver(alice.node, 'bob', 'kept')
    const [backup, file, empty, home] = ['backup', 'file', 'empty', 'home'].map((name) => join(temporaryFolder(), name))
    writeFileSync(file, '\ufeffgrüner Tee\r\n', 'utf16le')
    writeFileSync(empty, '\n')
    const [unasked, blank, made] = await Promise.all([
      bob.cli('backup', backup),
      bob.cli('backup', backup, '--passphrase-file', empty),
      bob.cli('backup', backup, '--passphrase-file', file),
    ])
    failed(unasked, 'ERR_PASSPHRASE', /no terminal.*--passphrase-file/)
    failed(blank, 'ERR_PASSPHRASE', /empty is empty/)
    succeeded(made)
    await bob.stop()

    succeeded(await maepd(['restore', backup, '--home', home], { env: { MAEP_BACKUP_PASSPHRASE: 'grüner Tee' } }))
    const restored = await hostDaemon({ home })
    await deliver(restored.node, 'alice', 'back')
    assert.equal((await inboxOf(restored.node))[0].body, 'kept')
  })

  it('asks twice on a terminal, shows nothing that is typed, and then wants that passphrase', async function () {
    if (!String(spawnSync('script', ['--version']).stdout).includes('util-linux')) this.skip()
    const home = temporaryFolder()
    const terminal = spawn('script', ['-qec', '"$NODE" "$BIN" keys passphrase', '/dev/null'], {
      env: { PATH: process.env.PATH, NODE: process.execPath, BIN, MAEP_HOME: home },
    })
    defer(() => terminal.kill())
    const ended = once(terminal, 'close')
    let screen = ''
    terminal.stdout.on('data', (text) => (screen += text))
    for (const prompt of ['The new passphrase: ', 'Once more: ']) {
      await eventually(() => screen.includes(prompt), prompt)
      terminal.stdin.write('open sesame\r')
    }
    assert.deepEqual(await ended, [0, null], screen)
    assert.doesNotMatch(screen, /sesame/)

    failed(await maepd(['start', '--home', home, '--listen', LOOPBACK]), 'ERR_PASSPHRASE', /MAEP_PASSPHRASE/)
    const { node } = await hostDaemon({ home, passphrase: 'open sesame' })
    assert.equal((await node.request('keys.status')).passphrase, true)
  })
})
