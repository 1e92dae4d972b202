import { AEAD_OVERHEAD_BYTES, KEY_BYTES, SIGNATURE_BYTES } from '../crypto/sizes.js'
import { asBuffer, toBase64url } from './base64url.js'
import { MaepError } from './errors.js'
import { Fields, formatTime, isIdentifier } from './fields.js'
import { canonicalJson, quote, signingInput } from './jcs.js'
import { MAX_IDS_PER_ANSWER, MAX_PLAINTEXT_BYTES, MAX_TTL_SEC } from './limits.js'
import type { ProfileValue } from './strict-json.js'

export const KINDS = ['rpc_request', 'rpc_response', 'event', 'ack', 'key_update', 'group'] as const
export type Kind = (typeof KINDS)[number]

const VERSION = 2
const SIGNATURE_PURPOSE = 'maep-envelope-v2'
const FRAME_START = '{"ciphertext":"'
/** A multiple of three whose text V8 keeps among its small strings. A large one takes fresh pages from the system. */
const ENCODING_STEP_BYTES = 48 * 1024
const NOT_CLEAR = ['ciphertext', 'sig']
const USUAL_FIELDS = 10
const HEADER_FIELDS = 3
const MAX_COUNTER = 2 ** 32 - 1

/** What every envelope says about itself. These stay the same each time that a message is sealed. */
export interface Heading {
  msgId: string
  from: string
  to: string
  kind: Kind
  createdAt: number
  ttlSec: number
}

export interface RatchetHeader {
  ratchetKey: Buffer
  previousCount: number
  index: number
}

/** The X3DH part, which a session's initiator repeats until it has had an answer. */
export interface PrekeyHeader {
  ephemeralKey: Buffer
  signedPrekeyId: string
  oneTimePrekeyId?: string
}

export interface SessionHeaders {
  sessionId: string
  header: RatchetHeader
  prekey?: PrekeyHeader
}

export interface SealedEnvelope extends Heading, SessionHeaders {
  ciphertext: Buffer
  /** Every field but `ciphertext` and `sig`, unknown ones too, in canonical form. It is associated data. */
  clear: string
}

/** A negative answer. It travels signed and unsealed, because the session may be the very thing that is broken. */
export interface Refusal {
  error: MaepError
  msgIds: string[]
  sessionId?: string
  /** The refuser already has these messages on its disk. */
  duplicate?: boolean
  /** Prekeys for a new session, in the form that a card has them. */
  prekeyBundle?: ProfileValue
}

export interface RefusalEnvelope extends Heading {
  refusal: Refusal
}

export type Sign = (message: Uint8Array) => Uint8Array

/** The canonical form, written out: every message needs it, and its shape is known. */
export function clearFields(heading: Heading, { sessionId, header, prekey }: SessionHeaders): string {
  const prekeyFields = prekey && {
    ek: toBase64url(prekey.ephemeralKey),
    spk_id: prekey.signedPrekeyId,
    opk_id: prekey.oneTimePrekeyId,
  }
  return (
    `{"created_at":"${formatTime(heading.createdAt)}","from_peer_id":${quote(heading.from)},` +
    `"header":{"dh":"${toBase64url(header.ratchetKey)}","n":${header.index},"pn":${header.previousCount}},` +
    `"kind":"${heading.kind}","msg_id":${quote(heading.msgId)},` +
    (prekeyFields ? `"prekey":${canonicalJson(prekeyFields)},` : '') +
    `"session_id":${quote(sessionId)},"to_peer_id":${quote(heading.to)},"ttl_sec":${heading.ttlSec},"v":${VERSION}}`
  )
}

export function encodeSealed(clear: string, ciphertext: Uint8Array, sign?: Sign): Buffer {
  // "ciphertext" sorts before every other field, so this is still the canonical form.
  if (sign) return encodeSigned(`${FRAME_START}${toBase64url(ciphertext)}",${clear.slice(1)}`, sign)
  const quoteAt = FRAME_START.length + Math.ceil((ciphertext.length * 4) / 3)
  const frame = Buffer.allocUnsafe(quoteAt + 1 + Buffer.byteLength(clear))
  let offset = frame.write(FRAME_START, 0, 'latin1')
  for (let start = 0; start < ciphertext.length; start += ENCODING_STEP_BYTES) {
    offset += frame.write(
      asBuffer(ciphertext).toString('base64url', start, start + ENCODING_STEP_BYTES),
      offset,
      'latin1',
    )
  }
  frame.write(clear, quoteAt + 1)
  frame.write('",', quoteAt, 'latin1')
  return frame
}

export function encodeRefusal(heading: Heading, refusal: Refusal, sign: Sign): Buffer {
  const canonical = canonicalJson({
    v: VERSION,
    msg_id: heading.msgId,
    from_peer_id: heading.from,
    to_peer_id: heading.to,
    kind: heading.kind,
    created_at: formatTime(heading.createdAt),
    ttl_sec: heading.ttlSec,
    session_id: refusal.sessionId,
    refusal: {
      error: refusal.error.toJSON(),
      msg_ids: refusal.msgIds,
      duplicate: refusal.duplicate,
      prekey_bundle: refusal.prekeyBundle,
    },
  })
  return encodeSigned(canonical, sign)
}

export function readEnvelope(value: ProfileValue): SealedEnvelope | RefusalEnvelope {
  const fields = new Fields(value, 'envelope')
  if (fields.integer('v', 0, MAX_COUNTER) !== VERSION) {
    throw new MaepError('ERR_UNSUPPORTED_PROTOCOL', `Expected an envelope of version ${VERSION}.`)
  }
  const heading: Heading = {
    msgId: fields.identifier('msg_id'),
    from: fields.identifier('from_peer_id'),
    to: fields.identifier('to_peer_id'),
    kind: fields.oneOf('kind', KINDS),
    createdAt: fields.time('created_at'),
    ttlSec: fields.integer('ttl_sec', 1, MAX_TTL_SEC),
  }
  return fields.has('refusal') ? { ...heading, refusal: readRefusal(fields) } : readSealed(heading, fields)
}

/** The envelope's signature and the bytes that it covers, if it has one. */
export function readSignature(value: ProfileValue): { signature: Buffer; signed: Buffer } | undefined {
  const fields = new Fields(value, 'envelope')
  if (!fields.has('sig')) return undefined
  return { signature: fields.bytes('sig', SIGNATURE_BYTES), signed: signingInput(SIGNATURE_PURPOSE, value, ['sig']) }
}

function encodeSigned(canonical: string, sign: Sign): Buffer {
  const signature = sign(Buffer.from(`${SIGNATURE_PURPOSE}\n${canonical}`))
  return Buffer.from(`${canonical.slice(0, -1)},"sig":"${toBase64url(signature)}"}`)
}

function readSealed({ msgId, from, to, kind, createdAt, ttlSec }: Heading, fields: Fields): SealedEnvelope {
  const ciphertext = fields.bytes('ciphertext')
  if (ciphertext.length < AEAD_OVERHEAD_BYTES) fields.refuse('ciphertext', 'a nonce, the sealed bytes and a tag')
  assertPlaintextFits(ciphertext.length - AEAD_OVERHEAD_BYTES)
  const header = fields.object('header')
  const envelope = {
    msgId,
    from,
    to,
    kind,
    createdAt,
    ttlSec,
    sessionId: fields.identifier('session_id'),
    header: {
      ratchetKey: header.bytes('dh', KEY_BYTES),
      previousCount: header.integer('pn', 0, MAX_COUNTER),
      index: header.integer('n', 0, MAX_COUNTER),
    },
    prekey: fields.has('prekey') ? readPrekeyHeader(fields.object('prekey')) : undefined,
    ciphertext,
    clear: '',
  }
  // An envelope with nothing but the fields that were just read, spelled as we spell them, needs no general walk.
  const isUsual =
    Object.keys(fields.source).length === USUAL_FIELDS + Number(fields.has('sig')) &&
    Object.keys(header.source).length === HEADER_FIELDS &&
    fields.source.created_at === formatTime(createdAt)
  envelope.clear = isUsual ? clearFields(envelope, envelope) : canonicalJson(fields.source, NOT_CLEAR)
  return envelope
}

function readPrekeyHeader(fields: Fields): PrekeyHeader {
  return {
    ephemeralKey: fields.bytes('ek', KEY_BYTES),
    signedPrekeyId: fields.identifier('spk_id'),
    oneTimePrekeyId: fields.has('opk_id') ? fields.identifier('opk_id') : undefined,
  }
}

function readRefusal(envelope: Fields): Refusal {
  envelope.oneOf('kind', ['ack'])
  const fields = envelope.object('refusal')
  return {
    error: MaepError.fromJSON(fields.object('error').source),
    msgIds: fields.texts('msg_ids', MAX_IDS_PER_ANSWER, isIdentifier),
    sessionId: envelope.has('session_id') ? envelope.identifier('session_id') : undefined,
    duplicate: fields.source.duplicate === true,
    prekeyBundle: fields.source.prekey_bundle,
  }
}

export function assertPlaintextFits(bytes: number): void {
  if (bytes <= MAX_PLAINTEXT_BYTES) return
  throw new MaepError(
    'ERR_PAYLOAD_TOO_LARGE',
    `The payload is ${bytes} bytes and the limit is ${MAX_PLAINTEXT_BYTES}. Send it in parts.`,
  )
}
