/// <reference types="node" preserve="true" />
// `maepd/ueps`: the UEPS frame format over TCP. It knows nothing of MAEP, and needs only Node.
export { buildFrame, OVERHEAD_BYTES, type FrameInput } from './builder.js'
export { connect, type ConnectOptions } from './client.js'
export type { Connection } from './connection.js'
export { Dispatcher, THREAT_THRESHOLD, type IntentHandler } from './dispatcher.js'
export { UepsError, type UepsErrorCode } from './errors.js'
export { Intent, MAX_PAYLOAD_BYTES, Tag, type Frame, type Header, type UnknownField } from './frame.js'
export { listen, type Listener, type ListenOptions, type Peer } from './listener.js'
export { MacKey, type Key, type MacVariant } from './mac-key.js'
export {
  FrameReader,
  MAX_UNKNOWN_BYTES,
  parseFrame,
  readFrames,
  type ReaderOptions,
  type UnverifiedFrame,
} from './reader.js'
export { BAD_HMAC_PENALTY, SCORE_HALF_LIFE_MS, SourceScores } from './source-scores.js'
