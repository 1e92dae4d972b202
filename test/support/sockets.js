// Real daemons in this process, which start much faster than child processes do, and raw clients of their sockets.
import assert from 'node:assert/strict'
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { createConnection } from 'node:net'
import { createInterface } from 'node:readline'
import { startDaemon } from '../../dist/daemon/daemon.js'
import { logPath, socketPath } from '../../dist/node/home.js'
import { defer, temporaryFolder } from './cleanup.js'
import { LOOPBACK } from './nodes.js'
import { maepd } from './processes.js'
import { eventually } from './waiting.js'

/** `node` is its library interface, and `cli` and `json` run commands against it. A logged error fails the test. */
export async function hostDaemon({ home = temporaryFolder(), ...options } = {}) {
  const { node, stopped } = await startDaemon({ home, listen: [LOOPBACK], ...options })
  const stop = () => node.close().then(() => stopped)
  defer(async () => {
    await stop()
    assert.doesNotMatch(readFileSync(logPath(home), 'utf8'), /"level":"error"/)
  })
  const cli = (...words) => maepd(['--home', home, ...words])
  const json = async (...words) => JSON.parse(succeeded(await cli('--json', ...words)))
  return { home, node, stop, cli, json, peerId: (await node.status()).peer_id }
}

/** Two daemons that know each other as alice and bob. */
export async function hostPair() {
  const [alice, bob] = await Promise.all([hostDaemon(), hostDaemon()])
  await bob.node.join((await alice.node.invite({ name: 'bob' })).token, { name: 'alice' })
  return { alice, bob }
}

/** Asserts that a command ended well, and gives its stdout. */
export function succeeded({ code, stdout, stderr }) {
  assert.equal(code, 0, stderr)
  return stdout
}

/** Asserts that a command exited with 1, and said why in one line on stderr. */
export function failed({ code, stdout, stderr }, symbol, sentence) {
  assert.match(stderr, new RegExp(`^maepd: [^\\n]+ \\(${symbol}\\)\\n$`))
  assert.match(stderr, sentence)
  assert.deepEqual({ code, stdout }, { code: 1, stdout: '' })
}

export async function openSocket(home) {
  const socket = createConnection(socketPath(home))
  defer(() => socket.destroy())
  await once(socket, 'connect')
  return socket.on('error', () => {})
}

/** A client that shares no code with ours. It keeps what it reads in `lines`, and parsed in `received`. */
export async function rawClient(home) {
  const socket = await openSocket(home)
  const lines = []
  const received = []
  createInterface({ input: socket })
    .on('line', (line) => (lines.push(line), received.push(JSON.parse(line))))
    .on('error', () => {})
  const write = (message) => socket.write(`${JSON.stringify(message)}\n`)
  const next = (matches) => eventually(() => received.find(matches), `a line with ${matches}`)
  let lastId = 1000
  const ask = (method, params) => {
    const id = ++lastId
    write({ jsonrpc: '2.0', id, method, params })
    return next((message) => message.id === id)
  }
  const result = async (method, params) => {
    const answer = await ask(method, params)
    assert.equal(answer.error, undefined, JSON.stringify(answer.error))
    return answer.result
  }
  return { socket, lines, received, write, next, ask, result }
}
