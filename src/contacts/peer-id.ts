import { publicKeyFromRaw } from '@libp2p/crypto/keys'
import { peerIdFromPublicKey } from '@libp2p/peer-id'
import { digest } from '../crypto/digest.js'

export const NODE_ID_PREFIX = 'maep:'

export function peerIdOf(identityKey: Buffer): string {
  return peerIdFromPublicKey(publicKeyFromRaw(identityKey)).toString()
}

export function nodeIdOf(peerId: string): string {
  return NODE_ID_PREFIX + peerId
}

/** SHA-256 of the key, as eight groups of eight hex digits, for two people to compare. */
export function fingerprintOf(identityKey: Buffer): string {
  return digest(identityKey)
    .toString('hex')
    .replace(/.{8}(?!$)/g, '$&-')
}
