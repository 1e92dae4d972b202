import { fork } from 'node:child_process'
import { setTimeout as sleep } from 'node:timers/promises'
import type { ResultOf } from '../api/table.js'
import type { DaemonOptions } from '../daemon/daemon.js'
import { logPath } from '../node/home.js'
import { MaepError } from '../wire/errors.js'
import { MINUTE } from '../wire/limits.js'
import { environmentWithoutPassphrases } from './passphrase.js'

const START_TIMEOUT_MS = MINUTE
const STOP_TIMEOUT_MS = MINUTE

type Report = { status: ResultOf<'node.status'> } | { error: unknown }

/** Resolves once the daemon's socket answers. Its options go over a pipe, which keeps the passphrase out of sight. */
export function startInBackground(options: DaemonOptions): Promise<ResultOf<'node.status'>> {
  const child = fork(new URL('../daemon/background-process.js', import.meta.url), [options.home], {
    cwd: '/',
    detached: true,
    env: environmentWithoutPassphrases(),
    stdio: ['ignore', 'ignore', 'ignore', 'ipc'],
  })
  const failure = (what: string): MaepError =>
    new MaepError('ERR_INTERNAL', `The daemon ${what}. See ${logPath(options.home)}, or try "maepd run".`)
  return new Promise<ResultOf<'node.status'>>((resolve, reject) => {
    setTimeout(() => {
      child.kill()
      reject(failure('did not start within a minute'))
    }, START_TIMEOUT_MS).unref()
    child.on('error', reject)
    child.on('disconnect', () => reject(failure('ended as it started')))
    child.on('message', (report: Report) =>
      'status' in report ? resolve(report.status) : reject(MaepError.fromJSON(report.error)),
    )
    child.send(options)
  }).finally(() => {
    if (child.connected) child.disconnect()
    child.unref()
  })
}

/** The daemon lets its clients go only after it has unlocked the home, so a new one can start as soon as this ends. */
export async function awaitStop(closed: Promise<void>, pid: number): Promise<void> {
  const timedOut = await Promise.race([closed, sleep(STOP_TIMEOUT_MS, true, { ref: false })])
  if (timedOut)
    throw new MaepError(
      'ERR_TIMEOUT',
      `The daemon has not stopped after a minute. "kill -9 ${pid}" is safe, and loses nothing.`,
    )
}
