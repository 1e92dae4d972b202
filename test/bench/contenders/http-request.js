import { once } from 'node:events'
import { Agent, createServer, request } from 'node:http'

function readJson(stream, then) {
  const chunks = []
  stream.on('data', (chunk) => chunks.push(chunk)).on('end', () => then(JSON.parse(Buffer.concat(chunks))))
}

const headersFor = (body) => ({ 'content-type': 'application/json', 'content-length': Buffer.byteLength(body) })

export async function serve() {
  const server = createServer((incoming, response) =>
    readJson(incoming, ({ id, params }) => {
      const body = JSON.stringify({ jsonrpc: '2.0', id, result: params })
      response.writeHead(200, headersFor(body)).end(body)
    }),
  )
  // Connections stay open while the other contenders take their turns.
  server.keepAliveTimeout = 600_000
  await once(server.listen(0, '127.0.0.1'), 'listening')
  return server.address().port
}

export function connect(port) {
  const agent = new Agent({ keepAlive: true })
  let id = 0
  return (text) =>
    new Promise((resolve, reject) => {
      const body = JSON.stringify({ jsonrpc: '2.0', id: id++, method: 'echo', params: { text } })
      const options = { host: '127.0.0.1', port, method: 'POST', agent, headers: headersFor(body) }
      request(options, (response) => readJson(response, ({ result }) => resolve(result.text)))
        .on('error', reject)
        .end(body)
    })
}
