import assert from 'node:assert/strict'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { readSecret } from '../../dist/cli/arguments.js'
import { temporaryFolder } from '../support/cleanup.js'

/** Asserts that the secret is `content`, with or without a line end after it. Gives the warnings. */
async function warningsOf(content) {
  const [path, secret] = [join(temporaryFolder(), 'secret'), Buffer.from(content)]
  const warnings = new Set()
  for (const end of secret.at(-1) === 0x0a ? ['\n', '\r\n'] : ['', '\n', '\r\n']) {
    writeFileSync(path, Buffer.concat([secret, Buffer.from(end)]))
    assert.deepEqual(await readSecret(path, (text) => warnings.add(text)), secret)
  }
  return [...warnings].join('\n')
}

describe("a secret file's bytes are the secret, less a final line end", () => {
  it('with no warning if it is clean text, or random bytes that begin like something else', async () => {
    const random = (start) => Buffer.from(`${start}9a3c71e2d4085fb6c1770e93aa5d42`.slice(0, 32), 'hex')
    for (const content of ['s3cret', '👩\u200d💻', ...['fffe', 'feff', 'efbbbf', '4100', '0041', '3e20'].map(random)])
      assert.equal(await warningsOf(content), '')
  })

  it('with a warning that names what an editor or a chat may have added, and never the secret', async () => {
    const wide = (text) => Buffer.from(text, 'utf16le')
    const slips = [
      ['\ufeffs3cret', /byte order mark/],
      [wide('\ufeffs3cret\r\n'), /UTF-16/],
      [wide('s3cret'), /UTF-16/],
      [wide('\ufeffs3cret').swap16(), /UTF-16/],
      ['```\ns3cret\n```', /code fence/],
      ['> s3cret', /quoted mail/],
      ['s3\u200bcret', /U\+200B/],
      ['s3cret\u00a0', /no-break/],
      ['“s3cret”', /curly quote/],
      ...['s3cret ', ' s3cret', 's3cret\n', 's3\ncret'].map((text) => [text, /more than one line, or space/]),
    ]
    for (const [content, cause] of slips) {
      const warning = await warningsOf(content)
      assert.match(warning, cause)
      assert.doesNotMatch(warning, /s3/)
    }
  })
})
