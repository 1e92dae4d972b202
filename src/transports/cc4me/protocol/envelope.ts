// W-01, W-02 and E-03. A receiver calls readEnvelope, finds the sender among its contacts, then calls openEnvelope.
import { isUtf8 } from 'node:buffer'
import { isRecord } from '../../../wire/errors.js'
import { canonicalJson } from './canonical-json.js'
import { decrypt, encrypt } from './encryption.js'
import { Cc4meProtocolError } from './errors.js'
import type { PrivateKey, PublicKey } from './keys.js'
import { isPeerName } from './names.js'
import { isFresh, isoTime } from './time.js'

export const PROTOCOL_VERSION = '2.0'

const VERSION = /^(\d{1,9})(?:\.\d{1,9}){0,2}$/
/** Ids are UUIDs. Others pass as long as they are short and can be stored and printed. */
const MESSAGE_ID = /^[!-~]{1,128}$/

export interface UnsignedEnvelope {
  version: string
  type: string
  messageId: string
  sender: string
  recipient: string
  timestamp: string
  payload: Record<string, unknown>
  /** A later minor version may add fields, and they are signed too. */
  [field: string]: unknown
}

export interface Envelope extends UnsignedEnvelope {
  signature: string
}

export interface Letter {
  sender: string
  recipient: string
  /** A retry keeps it, and is sealed anew. */
  messageId: string
  /** The JSON text of the application's object. */
  plaintext: string
  now: number
  /** More top-level fields. They are signed, not encrypted, and other agents ignore them. */
  extra?: Record<string, unknown>
  /** For test vectors only. */
  nonce?: Buffer
}

/** Any minor version of major version 2. */
export function isKnownVersion(version: string): boolean {
  return VERSION.exec(version)?.[1] === '2'
}

/** Encrypts, then signs. */
export function sealEnvelope(letter: Letter, keys: { own: PrivateKey; shared: Buffer }): Envelope {
  const { sender, recipient, messageId, plaintext, now, extra, nonce } = letter
  const payload = { ...encrypt(keys.shared, plaintext, messageId, nonce) }
  const timestamp = isoTime(now)
  const fields = {
    ...extra,
    version: PROTOCOL_VERSION,
    type: 'direct',
    messageId,
    sender,
    recipient,
    timestamp,
    payload,
  }
  return signEnvelope(fields, keys.own)
}

export function signEnvelope(fields: UnsignedEnvelope, key: PrivateKey): Envelope {
  return { ...fields, signature: key.sign(envelopeSigningInput(fields)) }
}

export function envelopeSigningInput(envelope: UnsignedEnvelope): string {
  return canonicalJson({ ...envelope, signature: undefined })
}

/** Checks all that needs no key: the shape, the major version, the recipient and the time. Nothing is verified yet. */
export function readEnvelope(value: unknown, reader: { recipient: string; now: number }): Envelope {
  if (!isRecord(value)) throw new Cc4meProtocolError('malformed', 'An envelope is a JSON object.')
  // First, because another major version may have other fields.
  if (typeof value.version === 'string' && !isKnownVersion(value.version)) {
    throw new Cc4meProtocolError('version', 'This agent speaks major version 2 only.')
  }
  const wrongField = Object.entries({
    version: typeof value.version === 'string',
    type: typeof value.type === 'string',
    messageId: typeof value.messageId === 'string' && MESSAGE_ID.test(value.messageId),
    sender: isPeerName(value.sender),
    recipient: isPeerName(value.recipient),
    timestamp: typeof value.timestamp === 'string',
    payload: isRecord(value.payload),
    signature: typeof value.signature === 'string',
  }).find(([, isRight]) => !isRight)?.[0]
  if (wrongField) throw new Cc4meProtocolError('malformed', `The envelope's "${wrongField}" is missing or malformed.`)
  const envelope = value as Envelope
  if (envelope.recipient !== reader.recipient) {
    throw new Cc4meProtocolError('recipient', 'The envelope is for another agent.')
  }
  if (!isFresh(envelope.timestamp, reader.now)) {
    throw new Cc4meProtocolError('timestamp', 'The timestamp is not an ISO 8601 time within 5 minutes of this clock.')
  }
  return envelope
}

export function verifyEnvelope(envelope: Envelope, senderKey: PublicKey): void {
  if (senderKey.verifies(envelopeSigningInput(envelope), envelope.signature)) return
  throw new Cc4meProtocolError('signature', "The envelope's signature is not that of its sender.")
}

/** Verifies and decrypts a `direct` envelope, and gives the text, which should be JSON. */
export function openEnvelope(envelope: Envelope, keys: { sender: PublicKey; shared: Buffer }): string {
  if (envelope.type !== 'direct' || envelope.groupId !== undefined) {
    throw new Cc4meProtocolError('type', 'Only "direct" messages outside any group are accepted.')
  }
  const { ciphertext, nonce } = envelope.payload
  if (typeof ciphertext !== 'string' || typeof nonce !== 'string') {
    throw new Cc4meProtocolError('malformed', 'The payload needs "ciphertext" and "nonce".')
  }
  verifyEnvelope(envelope, keys.sender)
  const plaintext = decrypt(keys.shared, { ciphertext, nonce }, envelope.messageId)
  if (!isUtf8(plaintext)) throw new Cc4meProtocolError('malformed', 'The message is not UTF-8.')
  return plaintext.toString()
}
