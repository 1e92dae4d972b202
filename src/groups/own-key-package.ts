import { DAY } from '../wire/limits.js'

export const KEY_PACKAGE_LIFE_MS = 90 * DAY

/** A key package of this node's with its secrets, all in base64url. */
export interface OwnKeyPackage {
  /** By which a welcome names it. */
  readonly ref: string
  readonly encoded: string
  readonly initSecret: string
  readonly leafSecret: string
  readonly signatureSecret: string
}
