// The optional fields of a request and of a result: `flags:#`, and then those whose bits are set.
import { hex32, invalidArgument } from '../errors.js'
import { readPid, writePid, type Pid } from '../tl/pid.js'
import { malformed, type TlReader } from '../tl/reader.js'
import type { TlWriter } from '../tl/writer.js'

export interface Uuid {
  lo: bigint
  hi: bigint
}

export interface TraceContext {
  /** Status (bits 0-1), level (4-6) and debug (7). Bits 2 and 3 follow `parentId` and `sourceId`. */
  mask: number
  traceId: Uuid
  parentId?: bigint
  sourceId?: string
}

/** With a slot it is a commit, and without one a prepare. */
export interface PersistentQuery {
  query: Uuid
  slot?: Uuid
}

/** Each `return…` flag lets the matching fields of the `ResultExtra` through. */
export interface RequestExtra {
  returnBinlogPos?: boolean
  returnBinlogTime?: boolean
  returnPid?: boolean
  returnRequestSizes?: boolean
  returnFailedSubqueries?: boolean
  returnCompressionVersion?: boolean
  returnQueryStats?: boolean
  /** Nothing is sent back, not even an error. */
  noResult?: boolean
  mustBeMaster?: boolean
  requesterId?: bigint
  returnShardsBinlogPos?: boolean
  waitShardsBinlogPos?: Record<string, bigint>
  waitBinlogPos?: bigint
  stringForwardKeys?: string[]
  intForwardKeys?: bigint[]
  stringForward?: string
  intForward?: bigint
  /** 0 or less means none. */
  customTimeoutMs?: number
  supportedCompressionVersion?: number
  randomDelay?: number
  returnViewNumber?: boolean
  persistentQuery?: PersistentQuery
  traceContext?: TraceContext
  executionContext?: string
}

export interface ResultExtra {
  binlogPos?: bigint
  binlogTime?: bigint
  enginePid?: Pid
  sizes?: { request: number; response: number }
  failedSubqueries?: number
  compressionVersion?: number
  stats?: Record<string, string>
  shardsBinlogPos?: Record<string, bigint>
  view?: { epoch: bigint; number: bigint }
}

interface Codec<Value> {
  read(this: void, reader: TlReader): Value
  write(this: void, writer: TlWriter, value: Value): unknown
}

type Layout<Extra> = { [Name in keyof Extra]-?: [bit: number, codec: Codec<NonNullable<Extra[Name]>>] }

const PREPARE = 0xc8d71b66
const COMMIT = 0x6836b983
const HAS_PARENT = 1 << 2
const HAS_SOURCE = 1 << 3
/** A decoded item takes many times its bytes on the wire, and the memory budget counts only those. */
const MAX_ITEMS = 4096

const flag: Codec<boolean> = { read: () => true, write: () => {} }
const int: Codec<number> = { read: (r) => r.int(), write: (w, value) => w.int(value) }
const long: Codec<bigint> = { read: (r) => r.long(), write: (w, value) => w.long(value) }
const double: Codec<number> = { read: (r) => r.double(), write: (w, value) => w.double(value) }
const string: Codec<string> = { read: (r) => r.string(), write: (w, value) => w.string(value) }
const uuid = pair<Uuid>('lo', 'hi', long)

const persistentQuery: Codec<PersistentQuery> = {
  read(reader) {
    const magic = reader.nat()
    if (magic === PREPARE) return { query: uuid.read(reader) }
    if (magic === COMMIT) return { query: uuid.read(reader), slot: uuid.read(reader) }
    throw malformed(`${hex32(magic)} is no kind of persistent query`)
  },
  write(writer, { query, slot }) {
    uuid.write(writer.nat(slot ? COMMIT : PREPARE), query)
    if (slot) uuid.write(writer, slot)
  },
}

const traceContext: Codec<TraceContext> = {
  read(reader) {
    const trace: TraceContext = { mask: reader.nat(), traceId: uuid.read(reader) }
    if (trace.mask & HAS_PARENT) trace.parentId = reader.long()
    if (trace.mask & HAS_SOURCE) trace.sourceId = reader.string()
    return trace
  },
  write(writer, { mask, traceId, parentId, sourceId }) {
    const present = (parentId === undefined ? 0 : HAS_PARENT) | (sourceId === undefined ? 0 : HAS_SOURCE)
    uuid.write(writer.nat(((mask & ~(HAS_PARENT | HAS_SOURCE)) | present) >>> 0), traceId)
    if (parentId !== undefined) writer.long(parentId)
    if (sourceId !== undefined) writer.string(sourceId)
  },
}

class ExtraCodec<Extra extends object> {
  private readonly fields: Map<string, [bit: number, codec: Codec<unknown>]>

  constructor(layout: Layout<Extra>) {
    this.fields = new Map(Object.entries(layout))
  }

  flagsOf(extra: Extra): number {
    let flags = 0
    for (const name in extra) {
      const field = this.fields.get(name)
      if (!field) throw invalidArgument(`An extra has no field ${JSON.stringify(name)}.`)
      if (extra[name] !== undefined && extra[name] !== false) flags |= 1 << field[0]
    }
    return flags
  }

  /** Writes the fields of `flags`, which must all be in `extra`. */
  write(writer: TlWriter, extra: Extra, flags: number): void {
    writer.nat(flags)
    for (const [name, [bit, codec]] of this.fields)
      if (flags & (1 << bit)) codec.write(writer, extra[name as keyof Extra])
  }

  /** Fields have no lengths, so an unknown bit can only be taken for one that has no bytes. Go does the same. */
  read(reader: TlReader): Extra {
    const flags = reader.nat()
    const extra: Record<string, unknown> = {}
    for (const [name, [bit, codec]] of this.fields) if (flags & (1 << bit)) extra[name] = codec.read(reader)
    return extra as Extra
  }
}

export const requestExtra = new ExtraCodec<RequestExtra>({
  returnBinlogPos: [0, flag],
  returnBinlogTime: [1, flag],
  returnPid: [2, flag],
  returnRequestSizes: [3, flag],
  returnFailedSubqueries: [4, flag],
  returnCompressionVersion: [5, flag],
  returnQueryStats: [6, flag],
  noResult: [7, flag],
  mustBeMaster: [8, flag],
  requesterId: [9, long],
  returnShardsBinlogPos: [14, flag],
  waitShardsBinlogPos: [15, dictionary(long)],
  waitBinlogPos: [16, long],
  stringForwardKeys: [18, vector(string)],
  intForwardKeys: [19, vector(long)],
  stringForward: [20, string],
  intForward: [21, long],
  customTimeoutMs: [23, int],
  supportedCompressionVersion: [25, int],
  randomDelay: [26, double],
  returnViewNumber: [27, flag],
  persistentQuery: [28, persistentQuery],
  traceContext: [29, traceContext],
  executionContext: [30, string],
})

export const resultExtra = new ExtraCodec<ResultExtra>({
  binlogPos: [0, long],
  binlogTime: [1, long],
  enginePid: [2, { read: readPid, write: writePid }],
  sizes: [3, pair<{ request: number; response: number }>('request', 'response', int)],
  failedSubqueries: [4, int],
  compressionVersion: [5, int],
  stats: [6, dictionary(string)],
  shardsBinlogPos: [14, dictionary(long)],
  view: [27, pair<{ epoch: bigint; number: bigint }>('epoch', 'number', long)],
})

function pair<Pair>(first: keyof Pair, second: keyof Pair, { read, write }: Codec<Pair[keyof Pair]>): Codec<Pair> {
  return {
    read: (reader) => ({ [first]: read(reader), [second]: read(reader) }) as Pair,
    write: (writer, value) => [write(writer, value[first]), write(writer, value[second])],
  }
}

function vector<Item>({ read, write }: Codec<Item>): Codec<Item[]> {
  return { read: (reader) => bounded(reader).vector(read), write: (writer, items) => writer.vector(items, write) }
}

function dictionary<Value>({ read, write }: Codec<Value>): Codec<Record<string, Value>> {
  return { read: (reader) => bounded(reader).dictionary(read), write: (writer, all) => writer.dictionary(all, write) }
}

function bounded(reader: TlReader): TlReader {
  if ((reader.peek() ?? 0) > MAX_ITEMS) throw malformed(`a list in an extra has more than ${MAX_ITEMS} items`)
  return reader
}
