// Requests and replies as bytes. The first magic of each is the message's type, which the transport carries.
import { malformed, TlReader } from '../tl/reader.js'
import { TlWriter } from '../tl/writer.js'
import { requestExtra, resultExtra, type RequestExtra, type ResultExtra } from './extras.js'
import { RpcError } from './rpc-error.js'

export const MessageType = {
  request: 0x2374df3d,
  result: 0x63aeda4e,
  /** Obsolete: it is read, and never sent. */
  resultError: 0x7ae432f5,
  cancel: 0x193f1b22,
  serverWantsFin: 0xa8ddbc46,
  clientWantsFin: 0x0b73429e,
} as const

const Header = {
  actor: 0x7568aabd,
  flags: 0xe352035e,
  actorFlags: 0xf0a5acf7,
  diagonal: 0xbceb94c3,
  diagonalTargets: 0xee090e42,
  tl2: 0x30324c54,
  resultExtra: 0x8cc84ce1,
  error: 0xb527877d,
  wrappedError: 0x7ae432f6,
  errorWithId: 0x7ae432f5,
} as const

export const QUERY_ID_BYTES = 8
/** A body starts with a magic. */
export const MIN_BODY_BYTES = 4

/** Asks a proxy for one replica of every shard, or for every replica of `limit` shards from `offset` on. */
export type Diagonal = 'shards' | { offset: number; limit: number }

export interface RequestHeaders {
  actorId?: bigint
  diagonal?: Diagonal
  extra?: RequestExtra
  /** The body is in TL2, and so must the result be. */
  tl2?: boolean
}

export interface Reply {
  readonly body: Buffer
  readonly extra: ResultExtra
  readonly tl2: boolean
}

export function encodeQueryId(queryId: bigint): Buffer {
  const bytes = Buffer.allocUnsafe(QUERY_ID_BYTES)
  bytes.writeBigInt64LE(queryId)
  return bytes
}

/** All that goes before the body. */
export function encodeRequestHead(queryId: bigint, { actorId, extra, diagonal, tl2 }: RequestHeaders): Buffer {
  const flags = extra ? requestExtra.flagsOf(extra) : 0
  if (!actorId && flags === 0 && !diagonal && !tl2) return encodeQueryId(queryId)
  const writer = new TlWriter().long(queryId)
  if (actorId) writer.nat(flags === 0 ? Header.actor : Header.actorFlags).long(actorId)
  else if (flags !== 0) writer.nat(Header.flags)
  if (extra && flags !== 0) requestExtra.write(writer, extra, flags)
  if (diagonal === 'shards') writer.nat(Header.diagonal)
  else if (diagonal) writer.nat(Header.diagonalTargets).int(diagonal.offset).int(diagonal.limit)
  return (tl2 ? writer.nat(Header.tl2) : writer).finish()
}

/** Adds to `headers`, and leaves the reader at the body. */
export function readRequestHeaders(reader: TlReader, headers: RequestHeaders): void {
  for (;;) {
    const magic = reader.peek()
    const hasActor = magic === Header.actor || magic === Header.actorFlags
    const hasExtra = magic === Header.flags || magic === Header.actorFlags
    const isDiagonal = magic === Header.diagonal || magic === Header.diagonalTargets
    if (!hasActor && !hasExtra && !isDiagonal && magic !== Header.tl2) break
    if (headers.tl2) throw malformed('a header follows the TL2 marker')
    if (hasActor && headers.actorId !== undefined) throw malformed('the request has two actor ids')
    if (hasExtra && headers.extra) throw malformed('the request has two extras')
    if (isDiagonal && headers.diagonal) throw malformed('the request has two diagonal headers')
    reader.nat()
    if (hasActor) headers.actorId = reader.long()
    if (hasExtra) headers.extra = requestExtra.read(reader)
    if (isDiagonal)
      headers.diagonal = magic === Header.diagonal ? 'shards' : { offset: reader.int(), limit: reader.int() }
    if (magic === Header.tl2) headers.tl2 = true
  }
  if (reader.remaining < MIN_BODY_BYTES) throw malformed(`the request's body has under ${MIN_BODY_BYTES} bytes`)
}

/** All that goes before the body. Of `extra`, only what the request asked for is sent. */
export function encodeResultHead(queryId: bigint, request: RequestHeaders, extra?: ResultExtra): Buffer {
  if (!extra && !request.tl2) return encodeQueryId(queryId)
  const writer = startResult(queryId, request, extra)
  return (request.tl2 ? writer.nat(Header.tl2) : writer).finish()
}

/** In the one form that every peer reads: the C++ engines do not know `reqError` yet. */
export function encodeError(
  queryId: bigint,
  { code, message }: { code: number; message: string },
  request: RequestHeaders = {},
  extra?: ResultExtra,
): Buffer {
  return startResult(queryId, request, extra).nat(Header.errorWithId).long(queryId).int(code).string(message).finish()
}

/** Reads what follows the query id in a message of either result type. */
export function readReply(type: number, reader: TlReader): Reply | RpcError {
  if (type === MessageType.resultError) return readError(reader, {})
  let extra: ResultExtra = {}
  if (reader.peek() === Header.resultExtra) {
    extra = resultExtra.read(reader.magic(Header.resultExtra))
    if (reader.peek() === Header.resultExtra) throw malformed('the reply has two extras')
  }
  const magic = reader.peek()
  if (magic === Header.error || magic === Header.wrappedError || magic === Header.errorWithId) {
    reader.magic(magic)
    if (magic === Header.errorWithId) reader.long()
    return readError(reader, extra)
  }
  const tl2 = magic === Header.tl2
  if (tl2) reader.nat()
  return { body: reader.rest(), extra, tl2 }
}

function startResult(queryId: bigint, request: RequestHeaders, extra: ResultExtra | undefined): TlWriter {
  const writer = new TlWriter().long(queryId)
  const flags = extra && request.extra ? resultExtra.flagsOf(extra) & requestExtra.flagsOf(request.extra) : 0
  if (extra && flags !== 0) resultExtra.write(writer.nat(Header.resultExtra), extra, flags)
  return writer
}

function readError(reader: TlReader, extra: ResultExtra): RpcError {
  return Object.assign(new RpcError(reader.int(), reader.string()), { extra })
}
