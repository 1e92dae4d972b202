import { importPeer } from '../harness/peers.js'

const { default: Rpc } = await importPeer('@hyperswarm/rpc')
const { default: Dht } = await importPeer('hyperdht')
const { default: createTestnet } = await importPeer('hyperdht/testnet.js')

const host = '127.0.0.1'

/** Without a DHT of ours, the library would make one that contacts public bootstrap nodes. Nor is there a NAT to punch. */
const rpcOn = (bootstrap) => new Rpc({ dht: new Dht({ bootstrap, host, firewalled: false }) })

export async function serve() {
  const { bootstrap } = await createTestnet(3, { host })
  const server = rpcOn(bootstrap).createServer()
  server.respond('echo', (request) => Buffer.from(JSON.stringify(JSON.parse(request))))
  await server.listen()
  return { bootstrap, key: server.publicKey.toString('hex') }
}

export function connect({ bootstrap, key }) {
  const client = rpcOn(bootstrap).connect(Buffer.from(key, 'hex'))
  return async (text) => JSON.parse(await client.request('echo', Buffer.from(JSON.stringify({ text })))).text
}
