import assert from 'node:assert/strict'
import { systemdUnit } from '../../dist/cli/service/systemd.js'

describe('maepd service', () => {
  it('quotes for systemd what it would expand or split', () => {
    const execStart = (...command) => /^ExecStart=(.*)/m.exec(systemdUnit({ name: 'maepd', command }).unit)[1]
    assert.equal(
      execStart('/a b/node', '$HOME', '100%', 'say "hi"\\', ';', '', 'a\nb'),
      String.raw`"/a b/node" "$$HOME" "100%%" "say \"hi\"\\" ";" "" "a\nb"`,
    )
    assert.equal(execStart("/o'neil/node", 'run'), `/usr/bin/env "/o'neil/node" run`)
  })
})
