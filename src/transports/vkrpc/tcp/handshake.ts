// Setting up a connection: Nonces agree on a version and on encryption, and Handshakes prove the keys.
import { createDecipheriv } from 'node:crypto'
import { generateX25519, x25519, type KeyPair } from '../../../crypto/primitives.js'
import { secureRandom } from '../../../crypto/random.js'
import type { Clock } from '../../../runtime/clock.js'
import { hex32, VkRpcError } from '../errors.js'
import type { SharedKey } from '../key.js'
import { ipToText, NO_PID, ownPid } from '../tl/pid.js'
import {
  decodeHandshake,
  decodeNonce,
  DH_VERSION,
  encodeHandshake,
  encodeNonce,
  Encryption,
  HandshakeFlag,
  NONCE_BYTES,
  type Nonce,
} from './greetings.js'
import { deriveCipherKey, type KeyMaterial, type Sender } from './key-schedule.js'
import { BLOCK_BYTES, CIPHER, crc32c, FIRST_SEQ, PacketType } from './packet.js'
import type { StreamPolicy } from './policy.js'
import type { Wire } from './wire.js'

const MAX_CLOCK_SKEW_SEC = 30

const REFUSED =
  'The server hung up on our Nonce. It may not know the key, may require encryption or a newer version, or may have ' +
  `a clock that is more than ${MAX_CLOCK_SKEW_SEC} s from ours. Its log says which.`

export interface Agreement {
  readonly version: number
  /** There is none without encryption. */
  readonly key: SharedKey | undefined
}

interface Party {
  wire: Wire
  policy: StreamPolicy
  clock: Clock
}

type Exchange = Omit<KeyMaterial, 'secret'>

export async function greetServer({ wire, policy, clock }: Party, key: SharedKey | undefined): Promise<Agreement> {
  const mayBePlain = policy.allowsPlaintext(wire.addresses)
  if (!key && !mayBePlain) throw encryptionRequired('This connection must be encrypted, and the client has no key.')
  const encryption = !key ? 'none' : mayBePlain && policy.encryption === 'auto' ? 'either' : 'only'
  const own = freshNonce(clock, key?.id ?? 0, Encryption[encryption], policy.maxVersion)
  wire.sendGreeting('nonce', encodeNonce(own))

  const theirs = decodeNonce(await wire.readGreeting('nonce').catch(onHangUp(new VkRpcError('VKRPC_REFUSED', REFUSED))))
  const { version } = theirs
  if (version > own.version) throw badHandshake(`The server chose version ${version}, which was not offered.`)
  checkVersion(version, policy)
  if (theirs.encryption === Encryption.none) {
    if (encryption === 'only') throw encryptionRequired('The server chose no encryption, and this client requires it.')
    wire.sendGreeting('handshake', handshakeOfClient(wire, policy))
    return finishAsClient(wire, policy, { version, key: undefined })
  }
  if (theirs.encryption !== Encryption.only || !key)
    throw badHandshake(`The server chose encryption ${theirs.encryption}, which was not offered.`)
  if (theirs.keyId !== key.id)
    throw badHandshake(`The server chose the key ${hex32(theirs.keyId)}, and ours is ${hex32(key.id)}.`)
  checkClock(theirs, clock)

  const exchange = exchangeOf(wire, version, { client: own, server: theirs }, agree(version, own.pair, theirs))
  wire.writer.encryptWith(deriveCipherKey({ ...exchange, secret: key.reveal() }, 'CLIENT'))
  wire.sendGreeting('handshake', handshakeOfClient(wire, policy))
  // A server that cannot read our Handshake hangs up without sending its own.
  await startDecrypting(wire, exchange, [key], 'SERVER').catch(onHangUp(keyMismatch(key.id, version)))
  return finishAsClient(wire, policy, { version, key })
}

export async function greetClient(party: Party, keys: () => readonly SharedKey[]): Promise<Agreement> {
  const { wire, policy } = party
  const theirs = decodeNonce(await wire.readGreeting('nonce'))
  const version = Math.min(theirs.version, policy.maxVersion)
  checkVersion(version, policy)
  const candidates = keys().filter(({ id }) => id === theirs.keyId)
  let key: SharedKey | undefined
  if (choosesEncryption(party, theirs, candidates.length > 0)) {
    key = await encryptAsServer(party, theirs, version, candidates)
  } else {
    const nonce = { keyId: 0, encryption: Encryption.none, version, time: 0, nonce: Buffer.alloc(NONCE_BYTES) }
    wire.sendGreeting('nonce', encodeNonce(nonce))
  }
  const handshake = decodeHandshake(await wire.readGreeting('handshake'))
  const flags = handshake.flags & flagsOf(policy)
  const { ip, port } = wire.ends.server
  wire.sendGreeting('handshake', encodeHandshake({ flags, sender: ownPid(ipToText(ip), port), peer: handshake.sender }))
  return settle(wire, flags, { version, key })
}

function choosesEncryption({ wire, policy }: Party, { encryption }: Nonce, knowsKey: boolean): boolean {
  const mayBePlain = policy.allowsPlaintext(wire.addresses)
  if (encryption !== Encryption.none)
    return encryption === Encryption.only || !mayBePlain || (knowsKey && policy.encryption === 'preferred')
  if (mayBePlain) return false
  throw encryptionRequired('The client offered no encryption, and this server requires it.')
}

async function encryptAsServer(
  { wire, clock }: Party,
  theirs: Nonce,
  version: number,
  candidates: readonly SharedKey[],
): Promise<SharedKey> {
  if (candidates.length === 0)
    throw new VkRpcError(
      'VKRPC_UNKNOWN_KEY',
      `The client's key has the id ${hex32(theirs.keyId)}, and no key here has.`,
    )
  checkClock(theirs, clock)
  const own = freshNonce(clock, theirs.keyId, Encryption.only, version)
  const exchange = exchangeOf(wire, version, { client: theirs, server: own }, agree(version, own.pair, theirs))
  wire.sendGreeting('nonce', encodeNonce(own))
  const key = await startDecrypting(wire, exchange, candidates, 'CLIENT')
  wire.writer.encryptWith(deriveCipherKey({ ...exchange, secret: key.reveal() }, 'SERVER'))
  return key
}

/** Gives the key under which the peer's first block is the start of a Handshake. */
async function startDecrypting(
  wire: Wire,
  exchange: Exchange,
  candidates: readonly SharedKey[],
  sender: Sender,
): Promise<SharedKey> {
  const block = await wire.until(() => wire.reader.peek(BLOCK_BYTES))
  for (const candidate of candidates) {
    const cipherKey = deriveCipherKey({ ...exchange, secret: candidate.reveal() }, sender)
    const header = createDecipheriv(CIPHER, cipherKey.key, cipherKey.iv).setAutoPadding(false).update(block)
    if (header.readInt32LE(4) !== FIRST_SEQ + 1 || header.readUInt32LE(8) !== PacketType.handshake) continue
    wire.reader.decryptWith(cipherKey)
    return candidate
  }
  throw keyMismatch((candidates[0] as SharedKey).id, exchange.version)
}

function handshakeOfClient(wire: Wire, policy: StreamPolicy): Buffer {
  return encodeHandshake({ flags: flagsOf(policy), sender: ownPid(ipToText(wire.ends.client.ip)), peer: NO_PID })
}

async function finishAsClient(wire: Wire, policy: StreamPolicy, agreement: Agreement): Promise<Agreement> {
  const { flags } = decodeHandshake(await wire.readGreeting('handshake'))
  return settle(wire, flags & flagsOf(policy), agreement)
}

function settle({ reader, writer }: Wire, flags: number, agreement: Agreement): Agreement {
  if (flags & HandshakeFlag.crc32c) reader.checksum = writer.checksum = crc32c
  reader.wholeWordsOnly = agreement.version === 0
  return agreement
}

function flagsOf(policy: StreamPolicy): number {
  return HandshakeFlag.cancel | (policy.crc32c ? HandshakeFlag.crc32c : 0)
}

function freshNonce(clock: Clock, keyId: number, encryption: number, version: number): Nonce & { pair?: KeyPair } {
  const pair = version >= DH_VERSION && encryption !== Encryption.none ? generateX25519(secureRandom) : undefined
  const time = Math.floor(clock.now() / 1000)
  return { keyId, encryption, version, time, nonce: secureRandom(NONCE_BYTES), point: pair?.publicKey, pair }
}

function agree(version: number, pair: KeyPair | undefined, { point }: Nonce): Buffer | undefined {
  if (version < DH_VERSION) return undefined
  const agreed = pair && point && x25519(pair.secretKey, point)
  pair?.secretKey.fill(0)
  if (!agreed) throw badHandshake("The peer's X25519 point is of low order, and would give no secret.")
  return agreed
}

function exchangeOf(
  { ends }: Wire,
  version: number,
  nonces: { client: Nonce; server: Nonce },
  agreed?: Buffer,
): Exchange {
  return { version, client: { ...nonces.client, ...ends.client }, server: { ...nonces.server, ...ends.server }, agreed }
}

function checkVersion(version: number, { minVersion }: StreamPolicy): void {
  if (version >= minVersion) return
  throw new VkRpcError(
    'VKRPC_OLD_VERSION',
    `The peer speaks version ${version}, and the minimum here is ${minVersion}.`,
  )
}

function checkClock({ time }: Nonce, clock: Clock): void {
  const ahead = time - Math.floor(clock.now() / 1000)
  if (Math.abs(ahead) <= MAX_CLOCK_SKEW_SEC) return
  const details = `The peer's clock is ${Math.abs(ahead)} s ${ahead > 0 ? 'ahead of' : 'behind'} ours, and may be ${MAX_CLOCK_SKEW_SEC} s off at most. Set both clocks.`
  throw new VkRpcError('VKRPC_CLOCK_SKEW', details)
}

function keyMismatch(id: number, version: number): VkRpcError {
  const translated = version === 0 ? ' In version 0, a NAT or a relay between them has the same effect.' : ''
  const details = `The two sides derived different encryption keys. Most likely their keys share the id ${hex32(id)} (the first 4 bytes) but differ after it. Give both the same key.${translated}`
  return new VkRpcError('VKRPC_KEY_MISMATCH', details)
}

function onHangUp(reason: VkRpcError): (error: unknown) => never {
  return (error) => {
    throw error instanceof VkRpcError && error.code === 'VKRPC_CONNECTION_LOST' ? reason : error
  }
}

function encryptionRequired(message: string): VkRpcError {
  return new VkRpcError('VKRPC_ENCRYPTION_REQUIRED', message)
}

function badHandshake(message: string): VkRpcError {
  return new VkRpcError('VKRPC_BAD_HANDSHAKE', message)
}
