// The units, as read by their managers' own parsers. Nothing is installed or started.
import assert from 'node:assert/strict'
import { mkdirSync, realpathSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { changePassphrase } from '../../dist/store/store-file.js'
import { temporaryFolder } from '../support/cleanup.js'
import { BIN, maepd } from '../support/processes.js'
import { failed, succeeded } from '../support/sockets.js'
import { itWith, run } from './programs.js'

const ODD = `a b"c'$HOME%h&<é>\\`
const COMMAND = ['inbox', '--follow', '--exec', '--', './agent', ODD, ';', 'two\nlines']

async function printed(file, ...flags) {
  const folder = realpathSync(temporaryFolder())
  const odd = join(folder, ODD)
  mkdirSync(odd)
  const unit = succeeded(await maepd(['service', '--home', odd, ...flags], { cwd: odd, env: { PATH: odd } }))
  writeFileSync(join(folder, file), unit)
  return { odd, path: join(folder, file) }
}

describe('maepd service', () => {
  itWith('systemd-analyze')('prints units that systemd accepts without a remark', async () => {
    for (const flags of [[], ['--user', 'maepd', '--', 'relay', 'run'], ['--', ...COMMAND]]) {
      const { path } = await printed('maepd.service', '--systemd', ...flags)
      const { stderr } = await run('systemd-analyze', ['verify', path])
      assert.doesNotMatch(stderr, /maepd\.service/)
    }
  })

  it('prints a property list from which every odd word comes back', async () => {
    const { odd, path } = await printed('maepd.plist', '--launchd', '--', ...COMMAND)
    const parse = 'import json, plistlib, sys; print(json.dumps(plistlib.load(open(sys.argv[1], "rb"))))'
    assert.deepEqual(JSON.parse((await run('python3', ['-c', parse, path])).stdout), {
      Label: 'local.maepd-inbox',
      ProgramArguments: [process.execPath, BIN, '--home', odd, ...COMMAND],
      WorkingDirectory: odd,
      EnvironmentVariables: { PATH: odd },
      RunAtLoad: true,
      KeepAlive: { SuccessfulExit: false },
      ThrottleInterval: 5,
    })
  })

  it('prints no unit whose command line is incomplete', async () => {
    const service = (line) => maepd(['service', '--systemd', '--home', temporaryFolder(), '--', ...line.split(' ')])
    const mistakes = {
      'inbox --exec -- cat': /--follow --exec -- COMMAND/,
      'inbox --follow --exec': /--follow --exec -- COMMAND/,
      'inbox --follow -- cat --exec': /--follow --exec -- COMMAND/,
      'serve sum -- cat': /"serve" needs --allow/,
      'serve sum --allow bob': /"serve" needs <command>/,
    }
    for (const [line, cause] of Object.entries(mistakes)) {
      const { code, stdout, stderr } = await service(line)
      assert.deepEqual([code, stdout], [2, ''], line)
      assert.match(stderr, cause)
    }
    assert.match(succeeded(await service('serve sum --allow bob -- cat -n')), / serve sum --allow bob -- cat -n$/m)
  })

  it("needs the store's passphrase in a file, checks it, and names only the file", async () => {
    const home = temporaryFolder()
    await changePassphrase(home, undefined, 'open sesame')
    writeFileSync(join(home, 'right'), 'open sesame\n', { mode: 0o600 })
    writeFileSync(join(home, 'wrong'), 'open barley\n', { mode: 0o600 })
    const service = (...words) => maepd(['service', '--systemd', '--home', home, ...words], { cwd: home })
    const [none, wrong, right, other, typo] = await Promise.all([
      service(),
      service('--passphrase-file', 'wrong'),
      service('--passphrase-file', 'right'),
      service('--', 'start'),
      service('--', 'relay', 'run', '--lisen', 'x'),
    ])
    failed(none, 'ERR_PASSPHRASE', /give --passphrase-file/)
    failed(wrong, 'ERR_PASSPHRASE', /not the passphrase/)
    assert.match(succeeded(right), /^ExecStart=.* run --passphrase-file \/.*\/right$/m)
    assert.doesNotMatch(right.stdout + right.stderr, /sesame/)
    assert.deepEqual([other.code, typo.code], [2, 2])
    assert.match(typo.stderr, /has no option --lisen/)
  })
})
