import { MaepError } from '../wire/errors.js'
import type { Card } from './card.js'

export type TrustState = 'tofu' | 'verified' | 'conflicted' | 'revoked'

interface Known {
  readonly peerId: string
  readonly name: string
  readonly trust: TrustState
  readonly addedAt: number
}

/** A MAEP peer. */
export interface Contact extends Known {
  readonly card: Card
  /** The highest MAEP version that it has offered in a hello. */
  readonly offeredProtocol?: number
  /** How far its clock was ahead of ours at the last hello, for mail that comes without one. */
  readonly clockOffsetMs?: number
  /** It is no contact, and only shares a group with this node: nothing but group traffic may pass. */
  readonly memberOnly?: true
}

/** A peer that speaks only an adapter's protocol. Its id has a colon, which no peer id has. */
export interface NativeContact extends Known {
  readonly url: string
}

export type AnyContact = Contact | NativeContact

export function isNativeId(peerId: string): boolean {
  return peerId.includes(':')
}

export function schemeOf(url: string): string {
  return url.slice(0, Math.max(0, url.indexOf(':'))).toLowerCase()
}

/** A URL such as `cc4me:bob` names a peer, not a place. It has one contact at most, and can stand for that. */
export function isHandle(url: string): boolean {
  return /^[a-z][a-z0-9+.-]*:[^/]/i.test(url)
}

export function identityKeyOf(contact: Contact): Buffer {
  return Buffer.from(contact.card.identityKey, 'base64url')
}

/** Why no traffic may pass to or from a contact, if none may. */
export function blockOn({ trust, name }: AnyContact): MaepError | undefined {
  if (trust === 'revoked') {
    return new MaepError('ERR_CONTACT_REVOKED', `${name} is revoked. To trust it again, remove it and pair anew.`)
  }
  if (trust !== 'conflicted') return undefined
  return new MaepError(
    'ERR_CONTACT_CONFLICTED',
    `Two cards disagree about who ${name} is. Compare fingerprints with its owner, then run "maepd contacts verify".`,
  )
}
