import assert from 'node:assert/strict'
import { writeFileSync } from 'node:fs'
import { loadConfig } from '../../dist/node/config.js'
import { configPath } from '../../dist/node/home.js'
import { temporaryFolder } from '../support/cleanup.js'

describe('config.json', () => {
  it('reads the same with stray space at the ends of its values', async () => {
    const home = temporaryFolder()
    writeFileSync(configPath(home), '{"log_level": " debug ", "listen": ["/ip4/127.0.0.1/tcp/4001 "]}')
    const { log_level: level, listen } = await loadConfig(home)
    assert.deepEqual([level, listen], ['debug', ['/ip4/127.0.0.1/tcp/4001']])
  })
})
