// How a request to the relay proves who sent it.
import { createHash } from 'node:crypto'
import type { PrivateKey } from './keys.js'
import { isPeerName } from './names.js'
import { isoTime } from './time.js'

export interface Signer {
  name: string
  key: PrivateKey
  /** Countersigns the request, which a relay may demand of its admins. Other relays ignore that. */
  adminKey?: PrivateKey
}

export interface RequestToSign {
  method: string
  /** Without the prefix of the relay's URL, and without the query, which the original relay leaves out too. */
  path: string
  body?: string | Uint8Array
}

export function requestSigningInput({ method, path, body = '' }: RequestToSign, timestamp: string): string {
  return `${method} ${path}\n${timestamp}\n${createHash('sha256').update(body).digest('hex')}`
}

/**
 * The headers of a v2 request, and of a v1 request in the newer dialect. A relay takes a signature once, so two equal
 * requests need different values of `now`.
 */
export function signRequest(signer: Signer, request: RequestToSign, now: number): Record<string, string> {
  const timestamp = isoTime(now)
  const input = requestSigningInput(request, timestamp)
  return {
    Authorization: `Signature ${signer.name}:${signer.key.sign(input)}`,
    'X-Timestamp': timestamp,
    ...(signer.adminKey && { 'X-Admin-Signature': signer.adminKey.sign(input) }),
  }
}

export function parseAuthorization(header: string): { name: string; signature: string } | undefined {
  const [, name, signature] = /^Signature ([^:]+):(\S+)$/i.exec(header) ?? []
  return isPeerName(name) && signature ? { name, signature } : undefined
}

/** The original v1 dialect signs the path without `/relay`, and with spaces. */
export function v1PollSigningInput(agent: string, timestamp: string): string {
  return `GET /inbox/${agent} ${timestamp}`
}

/** The headers of an inbox poll in the original v1 dialect. */
export function signV1Poll({ name, key }: Signer, now: number): Record<string, string> {
  const timestamp = isoTime(now)
  return { 'X-Agent': name, 'X-Timestamp': timestamp, 'X-Signature': key.sign(v1PollSigningInput(name, timestamp)) }
}

/** The headers of a send or an ack in the original v1 dialect, which signs the body alone. */
export function signV1Post({ name, key }: Signer, body: string): Record<string, string> {
  return { 'X-Agent': name, 'X-Signature': key.sign(body) }
}
