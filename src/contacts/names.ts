import { MaepError } from '../wire/errors.js'

const NAME = /^[\p{L}\p{N}][\p{L}\p{M}\p{N} ._@-]{0,63}(?<! )$/u
/** How every Ed25519 peer id begins. A name that did too could stand in for somebody else. */
const PEER_ID_START = '12D3KooW'

export function isName(name: string): boolean {
  return name !== 'contacts' && NAME.test(name) && !name.startsWith(PEER_ID_START)
}

/** Names are the operator's own, and are safe to print and to type. */
export function assertName(name: string): void {
  if (name === 'contacts')
    throw new MaepError('ERR_INVALID_PARAMS', 'In an allow list "contacts" means everyone. Choose another name.')
  if (isName(name)) return
  throw new MaepError(
    'ERR_INVALID_PARAMS',
    `${JSON.stringify(name)} will not do as a name. Use up to 64 letters, digits, spaces and ". _ @ -", starting with a letter or digit, and no peer id.`,
  )
}
