import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { temporaryFolder } from '../support/cleanup.js'
import { maepd } from '../support/processes.js'
import { failed, hostPair, succeeded } from '../support/sockets.js'

describe('the command line', () => {
  it('lists in --help only commands that docs/cli.md has', async () => {
    const commands = [...succeeded(await maepd(['--help'])).matchAll(/^ {2}(?!maepd|help)([a-z]+) /gm)]
    const page = readFileSync(new URL('../../docs/cli.md', import.meta.url), 'utf8')
    assert.ok(commands.length > 15)
    for (const [, name] of commands) assert.match(page, new RegExp(`\`${name}\\b`))
  })

  it('exits with 2 for wrong usage, and says what is wrong', async () => {
    const env = { MAEP_HOME: temporaryFolder() }
    const mistakes = [
      [[], /Usage: maepd/],
      [['sned'], /Did you mean send/],
      [['send', 'bob'], /either a text or --body/],
      [['send', 'bob', 'hi', '--ttl', 'soon'], /such as 30s/],
      [['serve', 'sum', '--allow', 'bob', 'jq'], /Put "--" before the command/],
      [['\x1b[2J'], /unknown command '\\u001b\[2J'/],
    ]
    await Promise.all(
      mistakes.map(async ([args, complaint]) => {
        const { code, stdout, stderr } = await maepd(args, { env })
        assert.deepEqual({ code, stdout }, { code: 2, stdout: '' })
        assert.match(stderr, complaint)
      }),
    )
  })

  it('finds the home by --home before or after the command, and else by MAEP_HOME', async () => {
    const [given, other] = [temporaryFolder(), temporaryFolder()]
    const results = await Promise.all([
      maepd(['--home', given, 'status'], { env: { MAEP_HOME: other } }),
      maepd(['contacts', 'list', '--json', '--home', given], { env: { MAEP_HOME: other } }),
      maepd(['stop'], { env: { MAEP_HOME: given } }),
    ])
    for (const result of results) {
      failed(result, 'ERR_NO_DAEMON', /Start one with "maepd start"/)
      assert.ok(result.stderr.includes(given))
    }
  })

  it('loads no package but commander to talk to a daemon', async () => {
    const { alice } = await hostPair()
    const recorder = fileURLToPath(new URL('record-loaded.cjs', import.meta.url))
    const packagesOf = async (...args) => {
      const list = join(temporaryFolder(), 'loaded')
      const env = { MAEP_HOME: alice.home, LOADED_LIST: list, NODE_OPTIONS: `--require ${JSON.stringify(recorder)}` }
      succeeded(await maepd(args, { env }))
      return [...new Set(readFileSync(list, 'utf8').match(/(?<=node_modules[/\\])[^/\\]+/g))]
    }
    const [status, send, config] = await Promise.all([
      packagesOf('status'),
      packagesOf('send', 'bob', 'hi'),
      packagesOf('config', 'get'),
    ])
    assert.deepEqual({ status, send }, { status: ['commander'], send: ['commander'] })
    assert.ok(config.includes('zod'), 'the recorder sees ES modules too')
  })
})
