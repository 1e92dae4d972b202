import assert from 'node:assert/strict'
import { readFileSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { createLogger } from '../../dist/daemon/log.js'
import { MIB } from '../../dist/wire/limits.js'
import { temporaryFolder } from '../support/cleanup.js'

describe('the log', () => {
  it('has one JSON object to a line, with no control character, from its level up', () => {
    const path = join(temporaryFolder(), 'log')
    const logger = createLogger({ path, level: 'warn', toStderr: false })
    const details = 'a\nb\x1b[2J\x9b2J'
    logger.info({}, 'left out')
    logger.warn({ details }, 'kept')
    const text = readFileSync(path, 'utf8')
    assert.match(text, /^[ -~]+\n$/)
    const { time, ...entry } = JSON.parse(text)
    assert.equal(new Date(time).toISOString(), time)
    assert.deepEqual(entry, { level: 'warn', details, msg: 'kept' })
  })

  it('moves a full file aside', () => {
    const path = join(temporaryFolder(), 'log')
    writeFileSync(path, Buffer.alloc(8 * MIB + 1))
    createLogger({ path, level: 'info', toStderr: false }).info({}, 'first')
    assert.equal(statSync(`${path}.1`).size, 8 * MIB + 1)
    assert.equal(JSON.parse(readFileSync(path, 'utf8')).msg, 'first')
  })
})
