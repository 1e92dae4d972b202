// The transport's own messages. They travel unreliably, and the RPC layer never sees them.
import { BadDatagram } from './drops.js'
import { HASH_BYTES, PID_BYTES } from './identity.js'
import { Fields, type Range } from './packet.js'

const RESEND_REQUEST = 0x643736d9
const OBSOLETE_PID = 0x6f4ac134
const OBSOLETE_HASH = 0x1adb0f4e
const OBSOLETE_GENERATION = 0xb340010b
/** Go knows this one, and ignores it. */
const WAIT = 0x6e321c96

/** `pid` is always the sender's own. */
export type Control =
  | { kind: 'resendRequest'; ranges: Range[] }
  | { kind: 'obsoletePid'; obsolete: Buffer; pid: Buffer; generation: number }
  | { kind: 'obsoleteHash'; hash: Buffer; pid: Buffer }
  | { kind: 'obsoleteGeneration'; pid: Buffer; generation: number }
  | { kind: 'wait' }

/** Gives nothing for a message that belongs to the layer above. */
export function readControl(message: Buffer): Control | undefined {
  if (message.length < 4) throw new BadDatagram('malformed')
  const fields = new Fields(message)
  const pid = (): Buffer => fields.bytes(PID_BYTES)
  switch (fields.word()) {
    case RESEND_REQUEST:
      return { kind: 'resendRequest', ranges: fields.vector(() => fields.range()) }
    case OBSOLETE_PID:
      return { kind: 'obsoletePid', obsolete: pid(), pid: pid(), generation: fields.word() }
    case OBSOLETE_HASH:
      return { kind: 'obsoleteHash', hash: fields.bytes(HASH_BYTES), pid: pid() }
    case OBSOLETE_GENERATION:
      return { kind: 'obsoleteGeneration', pid: pid(), generation: fields.word() }
    case WAIT:
      return { kind: 'wait' }
    default:
      return undefined
  }
}

function join(...fields: (number | Buffer)[]): Buffer {
  const bytes = Buffer.alloc(
    fields.reduce<number>((sum, field) => sum + (Buffer.isBuffer(field) ? field.length : 4), 0),
  )
  let at = 0
  for (const field of fields) at = Buffer.isBuffer(field) ? at + field.copy(bytes, at) : bytes.writeUInt32LE(field, at)
  return bytes
}

export function writeControl(control: Control): Buffer {
  switch (control.kind) {
    case 'resendRequest':
      return join(RESEND_REQUEST, control.ranges.length, ...control.ranges.flatMap(({ from, to }) => [from, to]))
    case 'obsoletePid':
      return join(OBSOLETE_PID, control.obsolete, control.pid, control.generation)
    case 'obsoleteHash':
      return join(OBSOLETE_HASH, control.hash, control.pid)
    case 'obsoleteGeneration':
      return join(OBSOLETE_GENERATION, control.pid, control.generation)
    case 'wait':
      return join(WAIT)
  }
}
