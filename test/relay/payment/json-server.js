import { once } from 'node:events'
import { createServer } from 'node:http'
import { json } from 'node:stream/consumers'
import { defer } from '../../support/cleanup.js'

export const NEVER = new Promise(() => {})

/** Serves `answer(path, body, headers)` on loopback until the test ends. It gives JSON or a Response, or throws. */
export async function serveJson(answer) {
  const server = createServer(async (request, response) => {
    try {
      const value = await answer(request.url, await json(request), request.headers)
      const reply = value instanceof Response ? value : Response.json(value)
      response.writeHead(reply.status, { 'content-type': 'application/json' }).end(await reply.text())
    } catch (error) {
      response.writeHead(500).end(error.message)
    }
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  defer(() => void server.close().closeAllConnections())
  return `http://127.0.0.1:${server.address().port}`
}
