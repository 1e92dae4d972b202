/** Codes that MAEP v1 and v2 define. */
const PROTOCOL_CODES = {
  ERR_UNAUTHORIZED: -32001,
  ERR_PEER_ID_MISMATCH: -32002,
  ERR_CONTACT_CONFLICTED: -32003,
  ERR_METHOD_NOT_ALLOWED: -32004,
  ERR_PAYLOAD_TOO_LARGE: -32005,
  ERR_RATE_LIMITED: -32006,
  ERR_UNSUPPORTED_PROTOCOL: -32007,
  ERR_INVALID_JSON_PROFILE: -32008,
  ERR_INVALID_CONTACT_CARD: -32009,
  ERR_SESSION_NOT_FOUND: -32010,
  ERR_RATCHET_STATE_INVALID: -32011,
  ERR_REPLAY_DETECTED: -32012,
  ERR_PREKEY_EXHAUSTED: -32013,
  ERR_PREKEY_INVALID: -32014,
  ERR_INVALID_PARAMS: -32602,
} as const

const JSON_RPC_CODES = {
  ERR_PARSE: -32700,
  ERR_INVALID_REQUEST: -32600,
  ERR_METHOD_NOT_FOUND: -32601,
  ERR_INTERNAL: -32603,
} as const

/** Our own codes start at -32040, which leaves the protocol room to grow. */
const MAEPD_CODES = {
  ERR_INVITE_INVALID: -32040,
  ERR_EXPIRED: -32041,
  ERR_CANCELLED: -32042,
  ERR_HANDLER_FAILED: -32043,
  ERR_TIMEOUT: -32044,
  ERR_UNREACHABLE: -32045,
  ERR_UNKNOWN_PEER: -32046,
  ERR_CONTACT_REVOKED: -32047,
  ERR_NOT_FOUND: -32048,
  ERR_OUTBOX_FULL: -32049,
  ERR_IDEMPOTENCY_CONFLICT: -32050,
  ERR_STORAGE: -32051,
  ERR_STORE_FORMAT: -32052,
  ERR_PASSPHRASE: -32053,
  ERR_HOME_IN_USE: -32054,
  ERR_CONFIG: -32055,
  ERR_LISTEN: -32056,
  ERR_NO_DAEMON: -32057,
  ERR_CLOSED: -32058,
  ERR_BACKUP_INVALID: -32059,
  ERR_DIFFICULTY: -32060,
  ERR_PAYMENT_REQUIRED: -32070,
  ERR_PAYMENT_REFUSED: -32071,
  ERR_PAYMENT_SPENT: -32072,
  ERR_PAYMENT_PENDING: -32073,
  ERR_PAYMENT_UNKNOWN: -32074,
  ERR_PAYMENT_UNAVAILABLE: -32075,
  ERR_TOKEN_INVALID: -32076,
} as const

export const ERROR_CODES = { ...PROTOCOL_CODES, ...JSON_RPC_CODES, ...MAEPD_CODES } as const

export type ErrorSymbol = keyof typeof ERROR_CODES

/** A JSON-RPC error object: the symbol is its `message`, and the sentence is in `data.details`. */
export interface ErrorObject {
  code: number
  message: string
  data: { details: string; [field: string]: unknown }
}

/** Someone else's explanation is cut here, so that it can be stored and shown whole. */
const MAX_DETAILS_CHARS = 2000
const SYMBOL = /^ERR_[A-Z0-9_]{1,60}$/

export class MaepError extends Error {
  override readonly name = 'MaepError'
  /** The JSON-RPC error code. */
  readonly code: number
  readonly data: ErrorObject['data']

  constructor(
    /** One of `ERROR_CODES`, or any other `ERR_*` word that an application chooses. */
    readonly symbol: ErrorSymbol | `ERR_${string}`,
    /** A sentence that names the cause and, where there is one, the next step. */
    readonly details: string,
    options: { code?: number; data?: Record<string, unknown>; cause?: unknown } = {},
  ) {
    super(`${symbol}: ${details}`, 'cause' in options ? { cause: options.cause } : undefined)
    this.code = options.code ?? (ERROR_CODES as Record<string, number>)[symbol] ?? ERROR_CODES.ERR_HANDLER_FAILED
    this.data = { ...options.data, details }
  }

  /** Goes by the name, because the bundled command line and the node that it loads each have a copy of this class. */
  static override [Symbol.hasInstance](value: unknown): value is MaepError {
    return value instanceof Error && value.name === 'MaepError'
  }

  toJSON(): ErrorObject {
    return { code: this.code, message: this.symbol, data: this.data }
  }

  /** Reads an error object from a peer or a client, which may have any shape at all. */
  static fromJSON(value: unknown, extraData: Record<string, unknown> = {}): MaepError {
    const { code, message, data } = isRecord(value) ? value : {}
    const text = typeof message === 'string' ? message : 'no reason was given'
    const fields = isRecord(data) ? data : data === undefined ? {} : { value: data }
    const details = typeof fields.details === 'string' ? fields.details : text
    return new MaepError(
      SYMBOL.test(text) ? (text as `ERR_${string}`) : 'ERR_HANDLER_FAILED',
      details.slice(0, MAX_DETAILS_CHARS).toWellFormed(),
      { code: Number.isSafeInteger(code) ? (code as number) : undefined, data: { ...fields, ...extraData } },
    )
  }

  /** Passes a MaepError through and files anything else under `symbol`. */
  static from(thrown: unknown, symbol: ErrorSymbol = 'ERR_INTERNAL'): MaepError {
    return thrown instanceof MaepError ? thrown : new MaepError(symbol, messageOf(thrown), { cause: thrown })
  }
}

const SESSION_ERRORS: ReadonlySet<string> = new Set<ErrorSymbol>([
  'ERR_SESSION_NOT_FOUND',
  'ERR_RATCHET_STATE_INVALID',
  'ERR_REPLAY_DETECTED',
  'ERR_PREKEY_EXHAUSTED',
  'ERR_PREKEY_INVALID',
])

/** Whether this is one of the five v2 errors, all of which a new session mends. */
export function isSessionError(error: MaepError): boolean {
  return SESSION_ERRORS.has(error.symbol)
}

export function hasSymbol(thrown: unknown, symbol: ErrorSymbol): thrown is MaepError {
  return thrown instanceof MaepError && thrown.symbol === symbol
}

export function messageOf(thrown: unknown): string {
  if (thrown instanceof MaepError) return thrown.details
  return thrown instanceof Error ? thrown.message : String(thrown)
}

export function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value)
}
