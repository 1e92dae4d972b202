import { spawn } from 'node:child_process'
import type { Socket } from 'node:net'
import type { Readable } from 'node:stream'
import { SECOND } from '../wire/limits.js'
import { environmentWithoutPassphrases } from './passphrase.js'
import { printable } from './terminal.js'

const KILL_AFTER_MS = 5 * SECOND
/** What a command wrote before it exited arrives within this. Later output is from a process that it left running. */
const DRAIN_MS = SECOND

export type CommandLine = [program: string, ...args: string[]]

export interface Ending {
  code: number | null
  /** Such as "exited with code 3". */
  description: string
}

export interface Child {
  stdout: Readable
  stderr: Readable
  /** Rejects if the command cannot be started. */
  ended: Promise<Ending>
  /** SIGTERM, and SIGKILL if that does not do. Gives whether the command was still running. */
  stop: () => boolean
}

interface ChildOptions {
  input: string
  variables: Record<string, string>
  /** In a process group of its own, which `stop` ends whole, and with an ending that waits for none of its children. */
  apart?: boolean
}

/** Starts a command with no shell and none of our passphrases. */
export function startChild([program, ...args]: CommandLine, { input, variables, apart = false }: ChildOptions): Child {
  const detached = apart && process.platform !== 'win32'
  const child = spawn(program, args, { env: { ...environmentWithoutPassphrases(), ...variables }, detached })
  const { stdin, stdout, stderr } = child
  // A command need not read its input.
  stdin.on('error', () => {}).end(input)

  const kill = (signal: NodeJS.Signals): void => {
    if (!detached || child.pid === undefined) return void child.kill(signal)
    try {
      process.kill(-child.pid, signal)
    } catch {
      // The whole group has ended.
    }
  }
  let killing: NodeJS.Timeout | undefined
  const stop = (): boolean => {
    const wasRunning = child.exitCode === null && child.signalCode === null
    kill('SIGTERM')
    killing ??= setTimeout(kill, KILL_AFTER_MS, 'SIGKILL').unref()
    if (!apart) for (const stream of [stdout, stderr]) stream.destroy()
    return wasRunning
  }

  const ended = new Promise<Ending>((resolve, reject) => {
    let draining: NodeJS.Timeout | undefined
    const end = (code: number | null, killedBy: NodeJS.Signals | null): void => {
      child.off('close', end)
      clearTimeout(draining)
      clearTimeout(killing)
      if (killing && detached) kill('SIGKILL')
      for (const stream of [stdin, stdout, stderr]) (stream as Socket).unref()
      resolve({ code, description: killedBy ? `was killed by ${killedBy}` : `exited with code ${code}` })
    }
    child.on('error', reject).once('close', end)
    if (apart) child.once('exit', (...how) => (draining = setTimeout(end, DRAIN_MS, ...how)))
  })
  return { stdout, stderr, ended, stop }
}

/** Copies a command's output with nothing in it that a terminal would obey: it may well repeat what a peer sent. */
export function forwardAsText(from: Readable, to: NodeJS.WritableStream): void {
  from.setEncoding('utf8').on('data', (text: string) => {
    to.write(text.replace(/\r\n/g, '\n').replace(/[^\t\n]+/g, printable))
  })
}
