// All of MLS that a node needs before it has a group.
import type { Capabilities, Credential } from 'ts-mls'
import { encodeKeyPackage, generateKeyPackageWithKey, makeKeyPackageRef } from 'ts-mls/keyPackage.js'
import type { Identity } from '../../contacts/identity.js'
import { peerIdOf } from '../../contacts/peer-id.js'
import { ed25519Verify } from '../../crypto/primitives.js'
import { KEY_BYTES, SIGNATURE_BYTES } from '../../crypto/sizes.js'
import type { Runtime } from '../../runtime/runtime.js'
import { asBuffer, toBase64url } from '../../wire/base64url.js'
import { SECOND } from '../../wire/limits.js'
import { KEY_PACKAGE_LIFE_MS, type OwnKeyPackage } from '../own-key-package.js'
import { nativeSuite, SUITE } from './suite.js'

const CREDENTIAL_PURPOSE = Buffer.from('maep-mls-credential-v1\n')
const CAPABILITIES: Capabilities = {
  versions: ['mls10'],
  ciphersuites: [SUITE],
  extensions: [],
  proposals: [],
  credentials: ['basic'],
}

/** Each has a signature key of its own, which the identity key vouches for. */
export async function makeKeyPackage({ key }: Identity, runtime: Runtime): Promise<OwnKeyPackage> {
  const suite = nativeSuite(runtime)
  const signatureKeys = await suite.signature.keygen()
  const proof = key.sign(Buffer.concat([CREDENTIAL_PURPOSE, signatureKeys.publicKey]))
  const { publicPackage, privatePackage } = await generateKeyPackageWithKey(
    { credentialType: 'basic', identity: Buffer.concat([key.publicKey, proof]) },
    CAPABILITIES,
    // It has no beginning, which a slow clock could not have reached.
    { notBefore: 0n, notAfter: BigInt(Math.floor((runtime.now() + KEY_PACKAGE_LIFE_MS) / SECOND)) },
    [],
    signatureKeys,
    suite,
  )
  return {
    ref: toBase64url(await makeKeyPackageRef(publicPackage, suite.hash)),
    encoded: toBase64url(encodeKeyPackage(publicPackage)),
    initSecret: toBase64url(privatePackage.initPrivateKey),
    leafSecret: toBase64url(privatePackage.hpkePrivateKey),
    signatureSecret: toBase64url(privatePackage.signaturePrivateKey),
  }
}

/** Whether the identity key in a credential has signed the MLS signature key beside it. */
export function vouchesFor(credential: Credential, signatureKey: Uint8Array): boolean {
  if (credential.credentialType !== 'basic' || credential.identity.length !== KEY_BYTES + SIGNATURE_BYTES) return false
  const identity = asBuffer(credential.identity)
  const signed = Buffer.concat([CREDENTIAL_PURPOSE, signatureKey])
  return ed25519Verify(identity.subarray(0, KEY_BYTES), signed, identity.subarray(KEY_BYTES))
}

const holders = new WeakMap<Credential, string>()

/** The peer id of a credential that has been checked. */
export function holderOf(credential: Credential): string {
  if (credential.credentialType !== 'basic') throw new Error('The credential is not a basic one.')
  let peerId = holders.get(credential)
  if (!peerId) holders.set(credential, (peerId = peerIdOf(asBuffer(credential.identity).subarray(0, KEY_BYTES))))
  return peerId
}
