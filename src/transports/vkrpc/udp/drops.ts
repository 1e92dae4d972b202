/** Why a datagram, or a part in it, was not taken. */
export type DropReason =
  | 'length'
  | 'checksum'
  | 'header'
  | 'unknown-key'
  | 'undecryptable'
  | 'padding'
  | 'malformed'
  | 'old-version'
  | 'wrong-address'
  | 'unknown-hash'
  | 'old-pid'
  | 'old-generation'
  | 'not-accepting'
  | 'too-many-connections'
  | 'beyond-window'
  | 'no-memory'

/** Thrown by the parsers. It has no stack, as anyone can make a listener throw it as often as they like. */
export class BadDatagram extends Error {
  override readonly name = 'BadDatagram'

  constructor(readonly reason: DropReason) {
    const { stackTraceLimit } = Error
    Error.stackTraceLimit = 0
    super(`bad datagram: ${reason}`)
    Error.stackTraceLimit = stackTraceLimit
  }
}

export class UdpCounters {
  datagramsReceived = 0
  datagramsSent = 0
  partsResent = 0
  /** Parts that came again. They are routine, and are acknowledged again. */
  duplicateParts = 0
  readonly dropped: Partial<Record<DropReason, number>> = {}

  drop(reason: DropReason): void {
    this.dropped[reason] = (this.dropped[reason] ?? 0) + 1
  }
}
