// The requests that every server answers by itself, from both sides.
import { Tl } from '../tl/layout.js'
import { readPid, writePid, type Pid } from '../tl/pid.js'
import { malformed, TlReader } from '../tl/reader.js'
import { TlWriter } from '../tl/writer.js'

const Engine = { pid: 0x559d6e36, version: 0x1a2e06fa, stat: 0xefb3c36b, filteredStat: 0x594870d6 } as const
/** Far more than any server has. */
const MAX_STAT_NAMES = 4096

/** A request's body, and the way to read its result. */
export interface Query<Result> {
  readonly body: Buffer
  read(this: void, reader: TlReader): Result
}

export interface EngineFacts {
  /** Throws during a shutdown, which makes it the health check. */
  pid(): Pid
  version(): string
  stat(): Record<string, string>
}

export const engine = {
  pid: (): Query<Pid> => ({
    body: new TlWriter().nat(Engine.pid).finish(),
    read: (reader) => readPid(reader.magic(Tl.pid)),
  }),
  version: (): Query<string> => ({
    body: new TlWriter().nat(Engine.version).finish(),
    read: (reader) => reader.magic(Tl.string).string(),
  }),
  /** With names it is engine.filteredStat. */
  stat: (names?: readonly string[]): Query<Record<string, string>> => ({
    body: names
      ? new TlWriter()
          .nat(Engine.filteredStat)
          .vector(names, (writer, name) => writer.string(name))
          .finish()
      : new TlWriter().nat(Engine.stat).finish(),
    read: (reader) => reader.magic(Tl.stat).dictionary(() => reader.string()),
  }),
}

/** Gives nothing for any other request. */
export function answerEngineRequest(body: Buffer, facts: EngineFacts): Buffer | undefined {
  switch (body.readUInt32LE()) {
    case Engine.pid:
      return writePid(new TlWriter().nat(Tl.pid), facts.pid()).finish()
    case Engine.version:
      return new TlWriter().nat(Tl.string).string(facts.version()).finish()
    case Engine.stat:
      return encodeStat(facts.stat(), () => true)
    case Engine.filteredStat: {
      const reader = new TlReader(body).magic(Engine.filteredStat)
      if ((reader.peek() ?? 0) > MAX_STAT_NAMES) throw malformed(`more than ${MAX_STAT_NAMES} names are asked for`)
      const names = new Set(reader.vector(() => reader.string()))
      return encodeStat(facts.stat(), (name) => names.has(name))
    }
    default:
      return undefined
  }
}

function encodeStat(stat: Record<string, string>, isWanted: (name: string) => boolean): Buffer {
  const entries = Object.fromEntries(Object.entries(stat).filter(([name, value]) => value !== '' && isWanted(name)))
  return new TlWriter()
    .nat(Tl.stat)
    .dictionary(entries, (writer, value) => writer.string(value))
    .finish()
}
