import { checkInteger } from '../errors.js'
import type { ResultExtra } from './extras.js'

/** The codes that this library gives. From -5999 to -5000 they are for applications. */
export const ErrorCode = {
  syntax: -1000,
  wrongQueryId: -1003,
  unknownFunction: -2000,
  noTarget: -2001,
  wrongActorId: -2002,
  valueOutOfRange: -2004,
  badValue: -2006,
  featureDisabled: -2008,
  gracefulShutdown: -2014,
  /** The server's timer ran out. */
  timeout: -3000,
  invalidResponse: -3001,
  noConnections: -3002,
  internal: -3003,
  outOfMemory: -3009,
  resultTooLarge: -3011,
  tooManyRequests: -3029,
  unknown: -4000,
  responseSyntax: -4101,
  /** The client's own timer ran out. */
  clientTimeout: -4103,
  application: -5000,
} as const

/** An error as the protocol has them: a handler throws one, and the call rejects with it. */
export class RpcError extends Error {
  override readonly name = 'RpcError'
  /** On the client, the result extra that came with the error. */
  extra?: ResultExtra

  constructor(
    readonly code: number,
    message: string,
  ) {
    super(message)
    checkInteger('An error code', code, -(2 ** 31), 2 ** 31 - 1)
  }
}
