export const KIB = 1024
export const MIB = 1024 * KIB

export const SECOND = 1000
export const MINUTE = 60 * SECOND
export const HOUR = 60 * MINUTE
export const DAY = 24 * HOUR

/** MAEP v2 §6.4. */
export const MAX_FRAME_BYTES = MIB
export const MAX_PLAINTEXT_BYTES = 256 * KIB
export const MAX_STREAMS_PER_PEER = 64

/** A hello is read from strangers too. This leaves room for one card. */
export const MAX_HELLO_BYTES = 32 * KIB

/** Nesting of wire JSON. Deeper application values travel as text. */
export const MAX_WIRE_DEPTH = 64
/** Nesting of application JSON: far below what overflows the stack of a recursive reader. */
export const MAX_APPLICATION_DEPTH = 512

export const MAX_TTL_SEC = (30 * DAY) / SECOND
export const DEFAULT_MESSAGE_TTL_SEC = (7 * DAY) / SECOND
export const DEFAULT_CALL_TTL_SEC = 120

/** Topics, method names, idempotency keys and JSON-RPC ids. */
export const MAX_LABEL_CHARS = 256
/** Message ids in one ack or refusal. */
export const MAX_IDS_PER_ANSWER = 2048
