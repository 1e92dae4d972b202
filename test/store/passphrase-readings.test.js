import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { stretch } from '../../dist/crypto/passphrase.js'
import { Vault } from '../../dist/crypto/vault.js'
import { openWithPassphrase, vaultFor } from '../../dist/store/passphrase-readings.js'
import { refusal } from '../support/waiting.js'

const CHEAP = { kdf: 'scrypt', log_n: 4, salt: 'c2FsdA' }
const [TYPED, PASTED] = ["it's a horse", '```\r\n> it’s a\u200b horse\r\n```']

async function opens(vault, passphrase) {
  const sealed = vault.seal('label', Buffer.from('key'))
  const { opened } = await openWithPassphrase(passphrase, CHEAP, 'the store', (each) => each.open('label', sealed))
  assert.equal(opened.toString(), 'key')
}

describe('a passphrase', () => {
  it('opens typed or pasted, however it was set', async () => {
    for (const set of [TYPED, PASTED])
      for (const given of [TYPED, PASTED]) await opens(await vaultFor(set, CHEAP), given)
  })

  it('opens what an earlier release sealed under it exactly as given', async () => {
    await opens(new Vault(await stretch(PASTED, CHEAP), randomBytes), PASTED)
  })

  it('that is wrong is refused, with a word on its lines if it has several', async () => {
    const vault = await vaultFor(TYPED, CHEAP)
    await refusal(opens(vault, "it's a mule"), 'ERR_PASSPHRASE', /Nothing was changed\.$/)
    await refusal(opens(vault, "it's a\nhorse"), 'ERR_PASSPHRASE', /has 2 lines/)
  })
})
