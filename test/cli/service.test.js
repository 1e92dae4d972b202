import assert from 'node:assert/strict'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { systemdUnit } from '../../dist/cli/service/systemd.js'
import { changePassphrase } from '../../dist/store/store-file.js'
import { temporaryFolder } from '../support/cleanup.js'
import { maepd } from '../support/processes.js'
import { failed, succeeded } from '../support/sockets.js'

describe('maepd service', () => {
  it('quotes for systemd what it would expand or split', () => {
    const execStart = (...command) => /^ExecStart=(.*)/m.exec(systemdUnit({ name: 'maepd', command }).unit)[1]
    assert.equal(
      execStart('/a b/node', '$HOME', '100%', 'say "hi"\\', ';', '', 'a\nb'),
      String.raw`"/a b/node" "$$HOME" "100%%" "say \"hi\"\\" ";" "" "a\nb"`,
    )
    assert.equal(execStart("/o'neil/node", 'run'), `/usr/bin/env "/o'neil/node" run`)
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
