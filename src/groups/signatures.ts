import { peerIdFromString } from '@libp2p/peer-id'
import { ed25519Verify } from '../crypto/primitives.js'
import { asBuffer } from '../wire/base64url.js'

export function identityKeyIn(peerId: string): Buffer | undefined {
  try {
    const peer = peerIdFromString(peerId)
    return peer.type === 'Ed25519' ? asBuffer(peer.publicKey.raw) : undefined
  } catch {
    return undefined
  }
}

export function isSignedBy(peerId: string, signed: Buffer, sig: string): boolean {
  const key = identityKeyIn(peerId)
  return key !== undefined && ed25519Verify(key, signed, Buffer.from(sig, 'base64url'))
}
