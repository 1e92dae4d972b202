import { digest } from '../crypto/digest.js'
import { ed25519Verify } from '../crypto/primitives.js'
import { KEY_BYTES, SIGNATURE_BYTES } from '../crypto/sizes.js'
import type { Sign } from '../wire/envelope.js'
import { toBase64url } from '../wire/base64url.js'
import type { ErrorSymbol } from '../wire/errors.js'
import { Fields, formatTime } from '../wire/fields.js'
import { signingInput } from '../wire/jcs.js'

const SIGNATURE_PURPOSE = 'maep-signed-prekey-v2'

export type PublicPrekey = { id: string; pub: string }
export type SignedPrekey = PublicPrekey & { expires_at: string; sig: string }

/** What X3DH needs of a peer besides its identity key, as cards and refusals carry it. */
export type PrekeyBundle = { signed_prekey: SignedPrekey; one_time_prekey?: PublicPrekey }

/** The id follows from the key, so a node that was restored from a backup cannot give one id to two keys. */
export function publicPrekey(publicKey: Buffer): PublicPrekey {
  return { id: digest(publicKey).toString('hex', 0, 8), pub: toBase64url(publicKey) }
}

export function signPrekey(prekey: PublicPrekey, expiresAt: number, sign: Sign): SignedPrekey {
  const signed = { ...prekey, expires_at: formatTime(expiresAt) }
  return { ...signed, sig: toBase64url(sign(signingInput(SIGNATURE_PURPOSE, signed))) }
}

/** Checks a bundle's form and the signature on its signed prekey. */
export function readPrekeyBundle(value: unknown, identityKey: Buffer, symbol: ErrorSymbol): PrekeyBundle {
  const bundle = new Fields(value, 'prekey_bundle', symbol)
  const fields = bundle.object('signed_prekey')
  const signature = fields.bytes('sig', SIGNATURE_BYTES)
  if (!ed25519Verify(identityKey, signingInput(SIGNATURE_PURPOSE, fields.source, ['sig']), signature)) {
    fields.refuse('sig', "a signature by the peer's identity key")
  }
  return {
    signed_prekey: {
      ...readPublicPrekey(fields),
      expires_at: formatTime(fields.time('expires_at')),
      sig: toBase64url(signature),
    },
    one_time_prekey: bundle.has('one_time_prekey') ? readPublicPrekey(bundle.object('one_time_prekey')) : undefined,
  }
}

function readPublicPrekey(fields: Fields): PublicPrekey {
  return { id: fields.identifier('id'), pub: toBase64url(fields.bytes('pub', KEY_BYTES)) }
}
