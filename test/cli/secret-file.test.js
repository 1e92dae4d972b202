import assert from 'node:assert/strict'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { readSecret } from '../../dist/cli/arguments.js'
import { temporaryFolder } from '../support/cleanup.js'
import { refusal } from '../support/waiting.js'

async function read(content) {
  const path = join(temporaryFolder(), 'secret')
  writeFileSync(path, content)
  const warnings = []
  return { secret: await readSecret(path, (text) => warnings.push(text)), warned: warnings.length > 0 }
}

describe('a secret file', () => {
  it('that a Windows editor saved gives the same secret', async () => {
    const wide = (text) => Buffer.from(text, 'utf16le')
    const files = [
      's3cret',
      '\ufeffs3cret\r\n',
      wide('\ufeffs3cret\r\n'),
      wide('s3cret'),
      wide('\ufeffs3cret').swap16(),
    ]
    for (const content of files) assert.deepEqual(await read(content), { secret: Buffer.from('s3cret'), warned: false })
  })

  it('keeps bytes that only begin like text', async () => {
    for (const start of ['fffe', 'feff', 'efbbbf', '4100', '0041', '3e20']) {
      const secret = Buffer.from(`${start}9a3c71e2d4085fb6c1770e93aa5d42`.slice(0, 32), 'hex')
      assert.deepEqual(await read(secret), { secret, warned: false })
    }
  })

  it('keeps an emoji that is spelled with a joiner', async () => {
    assert.deepEqual(await read('👩\u200d💻\n'), { secret: Buffer.from('👩\u200d💻'), warned: false })
  })

  it('keeps stray space, and warns of it', async () => {
    for (const text of ['s3cret ', ' s3cret', 's3cret\n', 's3\ncret'])
      assert.deepEqual(await read(`${text}\n`), { secret: Buffer.from(text), warned: true })
  })

  it('is refused with the traces of a chat, which are named', async () => {
    const traces = {
      '```\ns3cret\n```': /code fence/,
      '> s3cret': /quoted mail/,
      's3\u200bcret': /U\+200B/,
      's3cret\u00a0': /no-break/,
      '“s3cret”': /curly quote/,
    }
    for (const [text, cause] of Object.entries(traces)) await refusal(read(text), 'ERR_INVALID_PARAMS', cause)
  })
})
