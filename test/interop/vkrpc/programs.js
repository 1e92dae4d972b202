// Runs a client or a server in a process of its own. peer/ and node-peer.js take the same commands.
import assert from 'node:assert/strict'
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { createInterface } from 'node:readline'
import { fileURLToPath } from 'node:url'
import { defer } from '../../support/cleanup.js'

export const KEY = 'a public key for tests of VK RPC against Go'

export const goProgram = (path) => [path]
export const ourProgram = (flags = []) => [
  process.execPath,
  ...flags,
  fileURLToPath(new URL('node-peer.js', import.meta.url)),
]

/** Gives `ask(op, fields)`, with `kill()` and `pid`. A program that ends in any other way fails the test. */
function start([command, ...args]) {
  const child = spawn(command, args)
  const ended = once(child, 'close')
  const waiting = new Map()
  let [lastId, log, wasStopped] = [0, '', false]
  child.stdin.on('error', () => {})
  child.stderr.setEncoding('utf8').on('data', (text) => (log = (log + text).slice(-8000)))
  createInterface({ input: child.stdout }).on('line', (line) => {
    const answer = JSON.parse(line)
    waiting.get(answer.id)(answer)
    waiting.delete(answer.id)
  })
  child.on('close', () => {
    if (!wasStopped) for (const settle of waiting.values()) settle({ failure: `${command} ended:\n${log}` })
  })
  defer(async () => {
    const wasKilled = wasStopped
    wasStopped = true
    child.stdin.end()
    const [code] = await ended
    assert.ok(wasKilled || code === 0, `${command} ended with ${code}:\n${log}`)
  })
  async function ask(op, fields) {
    child.stdin.write(`${JSON.stringify({ id: ++lastId, op, ...fields })}\n`)
    const { result, failure } = await new Promise((resolve) => waiting.set(lastId, resolve))
    if (failure) throw new Error(failure)
    return result
  }
  async function kill() {
    assert.equal(child.exitCode, null, log)
    wasStopped = true
    child.kill('SIGKILL')
    await ended
  }
  return { ask, kill, pid: child.pid }
}

/** `route` is `{network, address, encrypt}`, in Go's words. With port 0, the result's `address` has the real one. */
export async function startServer(program, route) {
  const server = start(program)
  return { ...server, address: await server.ask('serve', { key: KEY, ...route }) }
}

/** The route also has a `version`, and for UDP may have a `localAddress`. With no key, it cannot encrypt by accident. */
export async function startClient(program, route) {
  const client = start(program)
  await client.ask('connect', { key: route.encrypt ? KEY : '', localAddress: '127.0.0.1:0', ...route })
  return {
    ...client,
    /** Gives `{body, extra}`, or `{error: 'remote' | 'timeout' | 'canceled' | 'connection', code, text}`. */
    async call(body, fields) {
      const outcome = await client.ask('call', { body: body.toString('base64'), ...fields })
      return outcome.error ? outcome : { ...outcome, body: Buffer.from(outcome.body, 'base64') }
    },
    /** Gives `{calls, seconds, failures}`. */
    load: (body, fields) => client.ask('load', { body: body.toString('base64'), name: 'load', ...fields }),
  }
}
