// The results of diagonal requests: `Vector (Maybe X)` by shard, or `Vector (%Vector (Maybe X))` by shard and replica.
import { Tl } from '../tl/layout.js'
import { TlReader } from '../tl/reader.js'
import { TlWriter } from '../tl/writer.js'

/** Nothing stands for a server that failed or gave an error. */
export type Outcome = Buffer | undefined
type Read<Result> = (reader: TlReader) => Result

export function encodeShards(shards: readonly Outcome[]): Buffer {
  return new TlWriter().nat(Tl.vector).vector(shards, writeMaybe).finish()
}

export function encodeTargets(shards: readonly (readonly Outcome[])[]): Buffer {
  const writer = new TlWriter().nat(Tl.vector)
  return writer.vector(shards, (_, replicas) => writer.vector(replicas, writeMaybe)).finish()
}

/** Results have no lengths, so `read` must take exactly one. */
export function readShards<Result>(body: Buffer, read: Read<Result>): (Result | undefined)[] {
  return new TlReader(body).magic(Tl.vector).vector((reader) => readMaybe(reader, read))
}

export function readTargets<Result>(body: Buffer, read: Read<Result>): (Result | undefined)[][] {
  return new TlReader(body).magic(Tl.vector).vector((reader) => reader.vector(() => readMaybe(reader, read)))
}

function writeMaybe(writer: TlWriter, outcome: Outcome): TlWriter {
  return outcome ? writer.nat(Tl.present).raw(outcome) : writer.nat(Tl.absent)
}

function readMaybe<Result>(reader: TlReader, read: Read<Result>): Result | undefined {
  return reader.peek() === Tl.absent ? void reader.nat() : read(reader.magic(Tl.present))
}
