import type { ServerResponse } from 'node:http'
import { RESPONSE_ALREADY_SENT } from '@hono/node-server/utils/response'

/** Writes straight to the socket, because a Response would copy the body. Gives what tells Hono so. */
export function sendJson(
  outgoing: ServerResponse,
  status: number,
  body: object,
  headers?: Record<string, string>,
): Response {
  const bytes = Buffer.isBuffer(body) ? body : Buffer.from(JSON.stringify(body))
  outgoing.writeHead(status, {
    'Content-Type': 'application/json',
    'Content-Length': bytes.length,
    // A cache in front of the relay would hide a revocation.
    'Cache-Control': 'no-store',
    'X-Content-Type-Options': 'nosniff',
    ...headers,
  })
  outgoing.end(bytes)
  return RESPONSE_ALREADY_SENT
}
