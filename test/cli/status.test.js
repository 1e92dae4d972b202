import assert from 'node:assert/strict'
import { fileURLToPath } from 'node:url'
import { deliver } from '../support/nodes.js'
import { maepd, spawnMaepd } from '../support/processes.js'
import { hostDaemon, hostPair, succeeded } from '../support/sockets.js'
import { eventually } from '../support/waiting.js'

const preload = JSON.stringify(fileURLToPath(new URL('as-terminal.cjs', import.meta.url)))
// Node takes a CI variable to mean no colour.
const TERMINAL = { NODE_OPTIONS: `--require ${preload}`, TERM: 'xterm', CI: undefined, NO_COLOR: undefined }

describe('maepd status', () => {
  it('shows each peer with its route and queue, and why mail waits, in colour only on a terminal', async () => {
    const [{ alice }, carol] = await Promise.all([hostPair(), hostDaemon()])
    await carol.node.join((await alice.node.invite({ name: 'carol' })).token, { name: 'alice' })
    await deliver(alice.node, 'bob', 'hi')
    await carol.stop()
    await alice.node.send('carol', 'later')
    const peers = (limit) => alice.node.request('node.status', { peers: limit }).then((status) => status.peers)
    await eventually(async () => /refused/.test((await peers(1))[0].problem))
    assert.deepEqual(
      (await peers(5)).map(({ name, via, queued }) => [name, via, queued]),
      [
        ['carol', undefined, 1],
        ['bob', 'libp2p', 0],
      ],
    )

    const [piped, coloured, declined] = await Promise.all(
      [{}, TERMINAL, { ...TERMINAL, NO_COLOR: '1' }].map((env) => maepd(['--home', alice.home, 'status'], { env })),
    )
    assert.match(succeeded(piped), /^carol +no link +1 +unreachable \(libp2p\): .*connection refused\nbob +libp2p +0$/m)
    assert.ok(!piped.stdout.includes('\x1b'))
    assert.ok(coloured.stdout.includes('\x1b[32mlibp2p\x1b[39m'))
    assert.equal(declined.stdout, piped.stdout)

    await alice.node.addContact('ueps://127.0.0.1:1', { name: 'dave', secret: Buffer.alloc(32, 'x') })
    assert.equal((await peers(5)).find(({ name }) => name === 'dave').via, 'ueps')
  })
})

describe('a long wait', () => {
  it('shows progress on a terminal and takes it away, and says nothing into a pipe', async () => {
    const { alice, bob } = await hostPair()
    const release = Promise.withResolvers()
    await bob.node.handle('slow', () => release.promise, { allow: ['alice'] })
    const call = (env) => spawnMaepd(['--home', alice.home, 'call', 'bob', 'slow'], { env })
    const [piped, watched] = [call({}), call(TERMINAL)]
    await eventually(() => /\ds Waiting for bob to answer/.test(watched.output.stderr))
    release.resolve(42)
    assert.deepEqual(await piped.ended, { code: 0, signal: null, stdout: '42\n', stderr: '' })
    const { stdout, stderr } = await watched.ended
    assert.equal(stdout, '42\n')
    assert.ok(stderr.endsWith('\r\x1b[K'))
  })
})
