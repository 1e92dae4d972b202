import assert from 'node:assert/strict'
import { chmodSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import fc from 'fast-check'
import { parseConfig } from '../../../dist/node/config.js'
import { facilitatorSettingsOf, offerOf } from '../../../dist/relay/payment/options.js'
import { formatAmount, parseAmount } from '../../../dist/transports/mailbox/payment/amounts.js'
import { readSecretFile } from '../../../dist/transports/mailbox/payment/secret-file.js'
import { temporaryFolder } from '../../support/cleanup.js'
import { LOOPBACK } from '../../support/nodes.js'
import { firstJsonLine, maepd, spawnMaepd, startDaemon } from '../../support/processes.js'
import { refusal } from '../../support/waiting.js'
import { keyFileWith } from './market.js'

const USDC = { symbol: 'USDC', decimals: 6 }
const PAYEE = '0x52908400098527886E0F7030069857D2E4169EE7'.toLowerCase()

describe('payment settings', () => {
  it('read an amount exactly, and never guess its unit', async () => {
    const read = (text, token = USDC) => parseAmount(text, token, 'The price')
    assert.deepEqual(
      ['1', '1USDC', '$1.5', '0.000001 usdc'].map((text) => read(text)),
      [1n, 1_000_000n, 1_500_000n, 1n],
    )
    for (const text of ['0.01', '1.0', '-1', '1e3', '1DAI', '0.0000001USDC', '', '.50', 'bash.01']) {
      await refusal(() => read(text), 'ERR_CONFIG', /^The price/)
    }
    await refusal(() => read('$1', {}), 'ERR_CONFIG', /decimals are not known/)
    const roundTrip = (amount) => read(formatAmount(amount, USDC)) === amount
    fc.assert(fc.property(fc.bigInt(0n, 10n ** 30n), roundTrip), { seed: 402, examples: [[0n], [100_000_000n]] })
  })

  it('refuse a cap with no unit, and a key in place of its file without quoting it', async () => {
    const parse = (settings) => () => parseConfig(settings, 'config.json')
    for (const cap of [0.5, '0.5', -1, 'all']) await refusal(parse({ payment_cap: cap }), 'ERR_CONFIG', /such as 5USDC/)
    const { details } = await refusal(
      parse({ payment_key_file: `0x${'ab'.repeat(32)}` }),
      'ERR_CONFIG',
      /absolute path/,
    )
    assert.doesNotMatch(details, /abab/)
  })

  it('refuse an offer that could lose money', async () => {
    const cases = [
      [{ payTo: '0x52908400098527886E0F7030069857D2E4169Ee7' }, /checksum/],
      [{ payTo: `0x${'0'.repeat(40)}` }, /not an address/],
      [{ price: '0' }, /price is zero/],
      [{ network: 'base' }, /eip155:CHAIN_ID/],
      [{ network: 'eip155:31337' }, /No asset is known/],
      [{ asset: PAYEE }, /--asset-name/],
    ]
    for (const [options, why] of cases)
      await refusal(offerOf({ price: '1', payTo: PAYEE, ...options }), 'ERR_CONFIG', why)
    const error = await refusal(facilitatorSettingsOf({ facilitator: 'http://me:secret@127.0.0.1' }), 'ERR_CONFIG')
    assert.doesNotMatch(error.details, /secret/)
  })

  it('take a secret only from a private, plain file', async () => {
    const path = keyFileWith(' key ')
    assert.equal(await readSecretFile(path, 'It'), 'key')
    await refusal(readSecretFile(temporaryFolder(), 'It'), 'ERR_CONFIG', /cannot be used/)
    if (process.platform === 'win32') return
    chmodSync(path, 0o644)
    await refusal(readSecretFile(path, 'It'), 'ERR_CONFIG', /chmod 600/)
  })

  it('do not let half a set of flags start a relay', async () => {
    const run = (...flags) => maepd(['relay', 'run', '--home', temporaryFolder(), '--listen', LOOPBACK, ...flags])
    const [noPrice, noPayee] = await Promise.all([run('--pay-to', PAYEE), run('--price', '1')])
    assert.deepEqual([noPrice.code, noPayee.code], [2, 2])
    assert.match(noPrice.stderr, /Add --price/)
    assert.match(noPayee.stderr, /needs --pay-to and --facilitator/)
  })

  it('are all that loads of payment in a free relay and its node', async () => {
    const recorder = fileURLToPath(new URL('../../cli/record-loaded.cjs', import.meta.url))
    const lists = [join(temporaryFolder(), 'loaded'), join(temporaryFolder(), 'loaded')]
    const [relayEnv, env] = lists.map((list) => ({
      LOADED_LIST: list,
      NODE_OPTIONS: `--require ${JSON.stringify(recorder)}`,
    }))
    const relay = spawnMaepd(['relay', 'run', '--json', '--home', temporaryFolder(), '--listen', LOOPBACK], {
      env: relayEnv,
    })
    const daemon = await startDaemon({ args: ['--relay', (await firstJsonLine(relay)).addresses[0]], env })
    relay.kill('SIGTERM')
    await Promise.all([daemon.stop(), relay.ended])
    for (const list of lists) {
      const loaded = readFileSync(list, 'utf8')
      assert.match(loaded, /node_modules.libp2p/)
      assert.deepEqual(loaded.match(/.*(@x402|viem|[/\\]payment[/\\]).*/g), null)
    }
  })
})
