import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { ERROR_CODES, MaepError } from '../../dist/wire/errors.js'
import { anyJson, forAll } from '../support/wire-properties.js'

describe('errors', () => {
  it('have distinct codes, which are those of docs/protocol.md', () => {
    const page = readFileSync(new URL('../../docs/protocol.md', import.meta.url), 'utf8')
    const rows = [...page.matchAll(/(-32\d{3}) +\| `(ERR_\w+)`/g)]
    assert.ok(rows.length >= 20)
    for (const [, code, symbol] of rows) assert.equal(ERROR_CODES[symbol], Number(code), symbol)
    assert.equal(new Set(Object.values(ERROR_CODES)).size, Object.keys(ERROR_CODES).length)
  })

  it('are made well formed, whatever a peer sent', () => {
    forAll(anyJson, anyJson, anyJson, (code, message, data) => {
      const error = MaepError.fromJSON({ code, message, data })
      assert.match(error.symbol, /^ERR_[A-Z0-9_]+$/)
      assert.ok(Number.isSafeInteger(error.code) && error.details.isWellFormed())
    })
  })
})
