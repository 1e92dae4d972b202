// The payload of a 103: the challenge's signature (64) | S1 (64) | S2 (0 to 236), where S1 signs `challenge | S2`.
import { ed25519Verify } from '../../crypto/primitives.js'
import { SIGNATURE_BYTES } from '../../crypto/sizes.js'
import { MaepError } from '../../wire/errors.js'
import { signatureOf, type Signer } from './datagram.js'

/** Days of work for one core, and a challenge lasts minutes. */
export const MAX_DIFFICULTY = 32
const COUNTER_BYTES = 6

export interface Proof {
  /** The signature of the datagram that it answers. */
  challenge: Buffer
  s1: Buffer
  s2: Buffer
}

export function readProof(payload: Buffer): Proof | undefined {
  if (payload.length < 2 * SIGNATURE_BYTES) return undefined
  return {
    challenge: payload.subarray(0, SIGNATURE_BYTES),
    s1: payload.subarray(SIGNATURE_BYTES, 2 * SIGNATURE_BYTES),
    s2: payload.subarray(2 * SIGNATURE_BYTES),
  }
}

export function isProofOf({ s1, s2 }: Proof, challenge: Buffer, prover: Buffer): boolean {
  return ed25519Verify(prover, Buffer.concat([challenge, s2]), s1)
}

/** Counted from the top bit of the first byte, up to `MAX_DIFFICULTY`. */
export function zeroBits(s1: Buffer): number {
  return Math.clz32(s1.readUInt32BE())
}

/** Tries `count` values of S2, beginning at `first`, and gives the payload of a 103 if one of them does. */
export function searchProof(
  signer: Pick<Signer, 'sign'>,
  challenge: Buffer,
  bits: number,
  first = 0,
  count = Infinity,
): Buffer | undefined {
  const signed = Buffer.concat([challenge, Buffer.alloc(COUNTER_BYTES)])
  for (let counter = first; counter < first + count; counter++) {
    signed.writeUIntBE(counter, challenge.length, COUNTER_BYTES)
    const s1 = signer.sign(signed)
    if (zeroBits(s1) >= bits) return Buffer.concat([signatureOf(challenge), s1, signed.subarray(challenge.length)])
  }
  return undefined
}

export function assertDifficulty(bits: number): void {
  if (Number.isInteger(bits) && bits >= 0 && bits <= MAX_DIFFICULTY) return
  throw new MaepError('ERR_CONFIG', `A difficulty is a whole number of bits from 0 to ${MAX_DIFFICULTY}, not ${bits}.`)
}
