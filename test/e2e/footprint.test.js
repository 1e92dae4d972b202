import assert from 'node:assert/strict'
import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { temporaryFolder } from '../support/cleanup.js'
import { deliver, pairedNodes } from '../support/nodes.js'
import { startDaemon } from '../support/processes.js'

const ROOT = fileURLToPath(new URL('../..', import.meta.url))
const manifestOf = (folder) => JSON.parse(readFileSync(join(ROOT, folder, 'package.json'), 'utf8'))

describe('what maepd costs', () => {
  it('has no dependency that its source does not use', () => {
    const files = readdirSync(join(ROOT, 'src'), { recursive: true }).filter((path) => path.endsWith('.ts'))
    const source = files.map((path) => readFileSync(join(ROOT, 'src', path), 'utf8')).join('\n')
    const imported = new Set(source.match(/(?<=(?:from |import\(|\)\()')(?:@[\w.-]+\/)?\w[\w.-]*(?=['/])/g))
    const { dependencies } = manifestOf('.')
    const peers = Object.keys(dependencies)
      .filter((name) => imported.has(name))
      .flatMap((name) => Object.keys(manifestOf(`node_modules/${name}`).peerDependencies ?? {}))
    // The published types name Buffer and AbortSignal.
    const needed = new Set([...imported, ...peers, '@types/node'])
    assert.deepEqual(
      Object.keys(dependencies).filter((name) => !needed.has(name)),
      [],
    )
  })

  it('loads no adapter, MLS, MCP, metrics or payment code in a daemon that talks to a contact', async () => {
    const { alice, bob } = await pairedNodes()
    await deliver(alice, 'bob', 'before')
    await alice.close()
    const list = join(temporaryFolder(), 'loaded')
    const recorder = JSON.stringify(join(ROOT, 'test/cli/record-loaded.cjs'))
    const daemon = await startDaemon({
      home: alice.home,
      env: { LOADED_LIST: list, NODE_OPTIONS: `--require ${recorder}` },
    })
    await deliver(bob, 'alice', 'after')
    await daemon.stop()
    const loaded = readFileSync(list, 'utf8')
    assert.match(loaded, /dist\/transports\/libp2p/)
    const optional =
      /.*(dist\/(transports\/(ueps|courier|vkrpc|cc4me|maep-v1|carrier)|mcp)\/|\/payment\/|ts-mls|@hpke|@x402|viem|modelcontextprotocol|nodemailer|prom-client).*/g
    assert.deepEqual(loaded.match(optional), null)
  })
})
