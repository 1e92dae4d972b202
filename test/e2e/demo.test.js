import assert from 'node:assert/strict'
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { readdirSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import { defer, temporaryFolder } from '../support/cleanup.js'
import { eventually } from '../support/waiting.js'

function startDemo() {
  const folder = temporaryFolder()
  const script = fileURLToPath(new URL('../../docs/examples/demo.js', import.meta.url))
  const child = spawn(process.execPath, [script], { env: { ...process.env, TMPDIR: folder } })
  const demo = { child, output: '', ended: once(child, 'close') }
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (text) => (demo.output += text))
  defer(() => (child.kill(), demo.ended))
  demo.assertCleanedUp = () => {
    const pids = [...demo.output.matchAll(/\(pid (\d+)/g)].map(([, pid]) => Number(pid))
    assert.notEqual(pids.length, 0)
    for (const pid of pids) assert.throws(() => process.kill(pid, 0), { code: 'ESRCH' })
    assert.deepEqual(readdirSync(folder), [])
  }
  return demo
}

describe('the demo', () => {
  it('shows a message, a call and a message that waited, and cleans up', async () => {
    const demo = startDemo()
    assert.deepEqual(await demo.ended, [0, null], demo.output)
    assert.match(demo.output, /^ +The build is green\.$[^]*^ +42$/m)
    assert.equal(demo.output.match(/^ +Read this when you wake\.$/gm).length, 1)
    demo.assertCleanedUp()
  })

  it('cleans up when it is interrupted', async () => {
    const demo = startDemo()
    await eventually(() => demo.output.includes('bob$ maepd run'))
    demo.child.kill('SIGINT')
    assert.deepEqual(await demo.ended, [130, null], demo.output)
    demo.assertCleanedUp()
  })
})
