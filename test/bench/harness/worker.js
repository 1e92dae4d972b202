// A child process whose module's exports are called from here, one at a time.
import { fork } from 'node:child_process'
import { once } from 'node:events'
import { defer } from '../../support/cleanup.js'

const ANSWER_LIMIT_MS = 600_000
const EXIT_LIMIT_MS = 20_000

export function profileFlags(folder, name) {
  return folder ? ['--cpu-prof', `--cpu-prof-dir=${folder}`, `--cpu-prof-name=${name}.cpuprofile`] : []
}

/** Asks a child to end by itself, which is when it writes its profile. */
export async function stopChild(child, ask) {
  if (child.exitCode !== null || child.signalCode !== null) return
  const timer = setTimeout(() => child.kill('SIGKILL'), EXIT_LIMIT_MS)
  ask()
  await once(child, 'exit')
  clearTimeout(timer)
}

/** `path` is relative to test/bench/. Gives `ask(exportName, ...args)`, which also has `stop()`. */
export function startWorker(path, execArgv = []) {
  const child = fork(new URL('worker-process.js', import.meta.url), [path], { execArgv, stdio: [0, 2, 2, 'ipc'] })
  const stop = () => stopChild(child, () => child.connected && child.send({ name: 'exit' }))
  defer(stop)
  let waiting
  child.on('message', ({ result, error }) =>
    error ? waiting.reject(Object.assign(new Error(), error)) : waiting.resolve(result),
  )
  child.on('error', (error) => waiting?.reject(error))
  child.on('exit', (code, signal) => waiting?.reject(new Error(`${path} ended with ${signal ?? code}`)))
  const ask = (name, ...args) => {
    const timer = setTimeout(() => waiting.reject(new Error(`${path} did not finish ${name}`)), ANSWER_LIMIT_MS)
    return new Promise((resolve, reject) => {
      waiting = { resolve, reject }
      child.send({ name, args })
    }).finally(() => clearTimeout(timer))
  }
  return Object.assign(ask, { stop })
}
