/** I-01. */
const USERNAME = /^[a-z0-9][a-z0-9_-]{0,31}$/
const PEER_NAME = /^[a-zA-Z0-9_-]{1,64}$/
/** The route `/presence/batch` would hide an agent of this name. */
export const RESERVED_NAME = 'batch'

export const USERNAME_RULE =
  'A name has 1 to 32 lowercase letters, digits, "-" and "_", begins with a letter or a digit, and is not "batch".'

/** A name that may be registered. */
export function isUsername(name: unknown): name is string {
  return typeof name === 'string' && USERNAME.test(name) && name !== RESERVED_NAME
}

/** A name that a peer may have, since other relays allow more than I-01 does. It is safe in a path and in a header. */
export function isPeerName(name: unknown): name is string {
  return typeof name === 'string' && PEER_NAME.test(name)
}
