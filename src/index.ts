/// <reference types="node" preserve="true" />
export { connect } from './api/connect.js'
export { createNode } from './api/create-node.js'
export type { Group, GroupClient } from './api/group-client.js'
export type { Call, CallOptions, Contact, MaepNode, Message, Receipt, SendOptions } from './api/maep-node.js'
export type { MethodName, ParamsOf, ResultOf } from './api/table.js'
export type { Reachability, SignedCard } from './contacts/card.js'
export type {
  Admission,
  Destination,
  Greeting,
  Link,
  LinkSink,
  Transport,
  TransportHost,
} from './delivery/transport.js'
export type { ConfigInput as Config } from './node/config.js'
export type { NodeEvent } from './node/events.js'
export type { NodeOptions } from './node/open-node.js'
export type { Clock } from './runtime/clock.js'
export type { Logger } from './runtime/logger.js'
export { ERROR_CODES, MaepError } from './wire/errors.js'
export { ExactNumber, parseJson, stringifyJson } from './wire/exact-json.js'
export type { NativeHost, NativeMessage, NativeOutcome, NativePeer, NativeProtocol } from './delivery/native.js'
export type { ContactDirectory, Pace, StoredFrame } from './delivery/transport.js'
