// The Go program in peer/, built on first use and run in child processes.
import assert from 'node:assert/strict'
import { execFile, spawn } from 'node:child_process'
import { once } from 'node:events'
import { createInterface } from 'node:readline'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import { defer } from '../../support/cleanup.js'
import { eventually } from '../../support/waiting.js'

const SOURCE = fileURLToPath(new URL('peer', import.meta.url))
const PROGRAM = fileURLToPath(new URL('peer/build/peer', import.meta.url))
/** A first build downloads and compiles go-libp2p. */
const BUILD_LIMIT_MS = 15 * 60_000

const run = promisify(execFile)
let built

/** A `before` hook. */
export function buildGoProgram() {
  this.timeout(BUILD_LIMIT_MS)
  return (built ??= run('go', ['build', '-o', PROGRAM, '.'], { cwd: SOURCE }).catch((error) => {
    throw error.code === 'ENOENT'
      ? new Error('These tests need Go 1.26 or later, and there is no "go" on the PATH.')
      : error
  }))
}

/** Gives `{matched, differ}`: the places in the file that the Go code computes alike, and otherwise. */
export async function checkVectorsInGo(path) {
  const { stdout, stderr } = await run(PROGRAM, ['vectors', path]).catch((failed) => failed)
  assert.ok(stdout, stderr)
  return JSON.parse(stdout)
}

async function start(args) {
  const child = spawn(PROGRAM, args, { stdio: ['pipe', 'pipe', 'inherit'] })
  const ended = once(child, 'close')
  defer(async () => {
    child.stdin.end()
    assert.deepEqual(await ended, [0, null], 'the Go program ends well')
  })
  const events = []
  const waiting = []
  createInterface({ input: child.stdout }).on('line', (line) => {
    const parsed = JSON.parse(line)
    if (parsed.event) events.push(parsed)
    else waiting.shift()(parsed)
  })
  const seen = (name, fields = {}) =>
    events.filter((each) => each.event === name && Object.entries(fields).every(([key, value]) => each[key] === value))
  const sees = (name, fields) =>
    eventually(() => seen(name, fields)[0], `${name} ${JSON.stringify(fields ?? {})} in Go`)
  async function ask(command, fields) {
    child.stdin.write(`${JSON.stringify({ do: command, ...fields })}\n`)
    const { result, error } = await new Promise((resolve) => waiting.push(resolve))
    if (error) throw new Error(error)
    return result
  }
  return { ...(await sees('ready')), seen, sees, ask }
}

/** `ask` gives a command of peer/control.go. `seen` lists the events of a name and fields, and `sees` waits for one. */
export function startGoPeer({ alwaysSign = false } = {}) {
  return start(alwaysSign ? ['node', '-always-sign'] : ['node'])
}

/** A stock relay, with its `address`, `limit_bytes` and `limit_sec`. */
export function startGoRelay() {
  return start(['relay'])
}
