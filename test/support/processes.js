// The real command line, in child processes.
import assert from 'node:assert/strict'
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { fileURLToPath } from 'node:url'
import { defer, temporaryFolder } from './cleanup.js'
import { eventually } from './waiting.js'

export const BIN = fileURLToPath(new URL('../../bin/maepd.js', import.meta.url))

/** Starts `maepd ...args`. The child has `output` ({stdout, stderr} so far) and `ended`, and is killed at clean-up. */
export function spawnMaepd(args, { env, input, cwd } = {}) {
  const inherited = Object.entries(process.env).filter(([name]) => !name.startsWith('MAEP_'))
  const child = spawn(process.execPath, [BIN, ...args], { cwd, env: { ...Object.fromEntries(inherited), ...env } })
  const output = { stdout: '', stderr: '' }
  for (const name of ['stdout', 'stderr']) child[name].setEncoding('utf8').on('data', (text) => (output[name] += text))
  child.stdin.on('error', () => {}).end(input)
  const ended = once(child, 'close').then(([code, signal]) => ({ code, signal, ...output }))
  defer(() => (child.kill('SIGKILL'), ended))
  return Object.assign(child, { output, ended })
}

/** Runs `maepd ...args` to its end, and gives {code, stdout, stderr}. */
export function maepd(args, options) {
  return spawnMaepd(args, options).ended
}

/** Waits for the first line of a child that was started with --json, and gives it parsed. */
export async function firstJsonLine(child) {
  await eventually(() => child.output.stdout.includes('\n') || child.exitCode !== null, 'a line of output')
  assert.match(child.output.stdout, /\n/, child.output.stderr)
  return JSON.parse(child.output.stdout.split('\n')[0])
}

/** `maepd run` on loopback, once it is ready. `json(...args)` runs a command against it and gives the result. */
export async function startDaemon({ home = temporaryFolder(), args = [], env } = {}) {
  const child = spawnMaepd(['run', '--json', '--home', home, '--listen', '/ip4/127.0.0.1/tcp/0', ...args], { env })
  const status = await firstJsonLine(child)
  const cli = (...words) => maepd(['--home', home, ...words])
  return {
    home,
    child,
    status,
    cli,
    async json(...words) {
      const { code, stdout, stderr } = await cli('--json', ...words)
      assert.equal(code, 0, stderr)
      return JSON.parse(stdout)
    },
    stop(signal = 'SIGTERM') {
      child.kill(signal)
      return child.ended
    },
  }
}
