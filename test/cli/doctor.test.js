import assert from 'node:assert/strict'
import { chmodSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { temporaryFolder } from '../support/cleanup.js'
import { maepd } from '../support/processes.js'
import { failed, hostPair, succeeded } from '../support/sockets.js'

describe('maepd doctor', () => {
  it('finds nothing wrong with a healthy pair, and names a contact that is not there', async () => {
    const { alice } = await hostPair()
    const [report, typo] = await Promise.all([alice.cli('doctor', 'bob'), alice.cli('doctor', 'bbo')])
    for (const check of ['home', 'storage key', 'daemon', 'prekeys', 'route libp2p', 'clock', 'session'])
      assert.match(succeeded(report), new RegExp(`^ok +${check} `, 'm'))
    assert.match(report.stdout, /\nAll is well\.\n$/)
    failed(typo, 'ERR_UNKNOWN_PEER', /bbo/)
  })

  it('needs no daemon to say why there is none', async () => {
    const home = temporaryFolder()
    chmodSync(home, 0o755)
    writeFileSync(join(home, 'config.json'), '{"log_levl": "warn"}')
    writeFileSync(join(home, 'store.json'), 'not JSON')
    const [broken, tooDeep] = await Promise.all([
      maepd(['doctor', '--json', '--home', home]),
      maepd(['doctor', '--home', join(home, 'x'.repeat(120))]),
    ])
    const failures = JSON.parse(broken.stdout).findings.filter(({ state }) => state === 'fail')
    assert.deepEqual(
      failures.map(({ check }) => check),
      ['home', 'storage key', 'settings', 'daemon'],
    )
    const said = failures.map(({ details, advice }) => `${details} ${advice}`).join('\n')
    assert.match(said, /mode 755.*mode 700.*\n.*is damaged.*\n.*"log_level".*config unset.*\n.*maepd start/)
    assert.doesNotMatch(said, /maepd\.log/)
    assert.match(tooDeep.stdout, /^fail +home .*too long for a socket.*\n +-> Choose another --home/)
    assert.deepEqual([broken.code, tooDeep.code], [1, 1])
  })
})
