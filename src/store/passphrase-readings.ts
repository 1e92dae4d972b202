import { stretch, type Stretching } from '../crypto/passphrase.js'
import { secureRandom } from '../crypto/random.js'
import { Vault } from '../crypto/vault.js'
import { MaepError } from '../wire/errors.js'
import { pastedValue } from '../wire/pasted-text.js'

/** Seals under the passphrase as it would be typed, so that its file still opens after a trip through mail or chat. */
export async function vaultFor(passphrase: string, stretching: Stretching): Promise<Vault> {
  return new Vault(await stretch(pastedValue(passphrase) || passphrase, stretching), secureRandom)
}

/** The vault with which `open` succeeds. Earlier releases sealed under the passphrase exactly as given, so that is tried too. */
export async function openWithPassphrase(
  passphrase: string,
  stretching: Stretching,
  what: string,
  open: (vault: Vault) => Buffer | undefined,
): Promise<{ vault: Vault; opened: Buffer }> {
  const typed = pastedValue(passphrase)
  for (const reading of new Set([typed, passphrase])) {
    const vault = new Vault(await stretch(reading, stretching), secureRandom)
    const opened = open(vault)
    if (opened) return { vault, opened }
  }
  const lines = typed.split('\n').length
  const hint = lines > 1 ? ` The one given has ${lines} lines: was it wrapped, or is there other text with it?` : ''
  throw new MaepError('ERR_PASSPHRASE', `That is not the passphrase of ${what}. Nothing was changed.${hint}`)
}
