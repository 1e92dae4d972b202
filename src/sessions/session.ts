import type { KeyPair } from '../crypto/primitives.js'
import type { Chain, ChainKey, MessageKey } from '../crypto/ratchet/chain.js'
import type { Ratchet } from '../crypto/ratchet/ratchet.js'
import type { RootKey } from '../crypto/ratchet/root.js'
import { NO_SKIPPED_KEYS, type SkippedKeys } from '../crypto/ratchet/skipped-keys.js'
import type { Codec } from '../store/codecs.js'
import { toBase64url } from '../wire/base64url.js'
import type { PrekeyHeader } from '../wire/envelope.js'

export interface Session {
  readonly id: string
  /** Both identity keys, from X3DH. */
  readonly associatedData: Buffer
  readonly ratchet: Ratchet
  /** On a session that we began, until the peer has answered in it. */
  readonly prekey?: PrekeyHeader
}

type StoredChain = [key: string, index: number]

interface StoredSession {
  id: string
  associatedData: string
  rootKey: string
  ownKey?: [publicKey: string, secretKey: string]
  remoteKey?: string
  sending?: StoredChain
  receiving?: StoredChain
  previousCount: number
  prekey?: Omit<PrekeyHeader, 'ephemeralKey'> & { ephemeralKey: string }
}

const bytes = (text: string): Buffer => Buffer.from(text, 'base64url')
const storeChain = ({ key, index }: Chain): StoredChain => [toBase64url(key), index]
const loadChain = ([key, index]: StoredChain): Chain => ({ key: bytes(key) as ChainKey, index })
const loadKeyPair = ([publicKey, secretKey]: [string, string]): KeyPair => ({
  publicKey: bytes(publicKey),
  secretKey: bytes(secretKey),
})

/** A session without its skipped keys, which are many, change seldom, and so have a row of their own. */
export const sessionCodec: Codec<Session> = {
  encode({ id, associatedData, ratchet, prekey }) {
    const { rootKey, ownKey, remoteKey, sending, receiving, previousCount } = ratchet
    const stored: StoredSession = {
      id,
      associatedData: toBase64url(associatedData),
      rootKey: toBase64url(rootKey),
      ownKey: ownKey && [toBase64url(ownKey.publicKey), toBase64url(ownKey.secretKey)],
      remoteKey: remoteKey && toBase64url(remoteKey),
      sending: sending && storeChain(sending),
      receiving: receiving && storeChain(receiving),
      previousCount,
      prekey: prekey && { ...prekey, ephemeralKey: toBase64url(prekey.ephemeralKey) },
    }
    return Buffer.from(JSON.stringify(stored))
  },
  decode(encoded) {
    const stored = JSON.parse(encoded.toString()) as StoredSession
    const { ownKey, remoteKey, sending, receiving, prekey } = stored
    return {
      id: stored.id,
      associatedData: bytes(stored.associatedData),
      ratchet: {
        rootKey: bytes(stored.rootKey) as RootKey,
        ownKey: ownKey && loadKeyPair(ownKey),
        remoteKey: remoteKey === undefined ? undefined : bytes(remoteKey),
        sending: sending && loadChain(sending),
        receiving: receiving && loadChain(receiving),
        previousCount: stored.previousCount,
        skipped: NO_SKIPPED_KEYS,
      },
      prekey: prekey && { ...prekey, ephemeralKey: bytes(prekey.ephemeralKey) },
    }
  },
}

type StoredSkippedKey = [slot: string, key: string, skippedAt: number]

export const skippedKeysCodec: Codec<SkippedKeys> = {
  encode(skipped) {
    const stored = [...skipped].map(([slot, { key, skippedAt }]): StoredSkippedKey => [
      slot,
      toBase64url(key),
      skippedAt,
    ])
    return Buffer.from(JSON.stringify(stored))
  },
  decode(encoded) {
    const stored = JSON.parse(encoded.toString()) as StoredSkippedKey[]
    return new Map(stored.map(([slot, key, skippedAt]) => [slot, { key: bytes(key) as MessageKey, skippedAt }]))
  },
}
