import assert from 'node:assert/strict'
import { execFile } from 'node:child_process'
import { readFileSync } from 'node:fs'
import { promisify } from 'node:util'

const root = new URL('../../', import.meta.url)
const read = (path) => readFileSync(new URL(path, root), 'utf8')
const firstProgram = (page) => /```js\n(.+?)```/s.exec(read(page))[1]

describe('the pages on transports', () => {
  it('show the adapter that the contract suite runs', () => {
    assert.ok(read('docs/examples/adapter-udp.js').endsWith(firstProgram('docs/transports.md')))
  })

  it('show a UEPS program that runs and ends', async () => {
    const args = ['--input-type=module', '--eval', firstProgram('docs/ueps.md')]
    const { stdout } = await promisify(execFile)(process.execPath, args, { cwd: root })
    assert.equal(stdout, 'alice sent job 7\n')
  })
})
