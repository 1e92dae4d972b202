import { accessSync, constants, statSync } from 'node:fs'
import { delimiter, resolve, sep } from 'node:path'
import { hasSymbol, MaepError } from '../wire/errors.js'
import { parseJson, stringifyJson } from '../wire/exact-json.js'
import { MIB } from '../wire/limits.js'
import { decodeSavedText } from '../wire/saved-text.js'
import { withoutFinalLineEnd } from './arguments.js'
import { forwardAsText, startChild, type CommandLine } from './child.js'

/** More than a result can be, even with indentation. */
const MAX_OUTPUT_BYTES = 2 * MIB
const MAX_COMPLAINT_CHARS = 300

/** A typo should show now, and not at the first call. */
export function assertRunnable(program: string): void {
  if (process.platform === 'win32') return
  const folders = program.includes(sep) ? ['.'] : (process.env.PATH ?? '').split(delimiter)
  const runnable = folders.some((folder) => {
    try {
      accessSync(resolve(folder, program), constants.X_OK)
      return statSync(resolve(folder, program)).isFile()
    } catch {
      return false
    }
  })
  if (!runnable)
    throw new MaepError(
      'ERR_NOT_FOUND',
      `${JSON.stringify(program)} is not a command that can be run. Check its name and mode.`,
    )
}

/** Runs a command with JSON on stdin and no shell, a bounded number at a time. */
export class CommandPool {
  private readonly queue: (() => void)[] = []

  constructor(
    private readonly command: CommandLine,
    private free: number,
  ) {}

  async run(input: unknown, variables: Record<string, string>, signal: AbortSignal): Promise<unknown> {
    if (this.free > 0) this.free--
    else await new Promise<void>((turn) => this.queue.push(turn))
    try {
      signal.throwIfAborted()
      return resultOf(await this.execute(`${stringifyJson(input)}\n`, variables, signal))
    } finally {
      const next = this.queue.shift()
      if (next) next()
      else this.free++
    }
  }

  private async execute(input: string, variables: Record<string, string>, signal: AbortSignal): Promise<Buffer> {
    const { stdout, stderr, ended, stop } = startChild(this.command, { input, variables })
    const output: Buffer[] = []
    let bytes = 0
    let complaint = ''
    signal.addEventListener('abort', stop)
    stdout.on('data', (chunk: Buffer) => ((bytes += chunk.length) > MAX_OUTPUT_BYTES ? stop() : output.push(chunk)))
    forwardAsText(stderr, process.stderr)
    stderr.on('data', (text: string) => (complaint = (complaint + text).slice(-MAX_COMPLAINT_CHARS)))
    const { code, description } = await ended
      .catch((error: NodeJS.ErrnoException) => {
        throw new MaepError('ERR_HANDLER_FAILED', `The command could not be run (${error.code}).`)
      })
      .finally(() => signal.removeEventListener('abort', stop))
    if (bytes > MAX_OUTPUT_BYTES)
      throw new MaepError('ERR_PAYLOAD_TOO_LARGE', 'The command wrote more than a result can hold.')
    if (code === 0) return Buffer.concat(output)
    const lastLine = complaint.trim().split('\n').at(-1)
    throw new MaepError('ERR_HANDLER_FAILED', `The command ${description}${lastLine ? `: ${lastLine}` : '.'}`, {
      data: { exit_code: code },
    })
  }
}

function resultOf(output: Buffer): unknown {
  const text = decodeSavedText(output, "The command's output")
  if (text.trim() === '') return null
  try {
    return parseJson(text)
  } catch (error) {
    if (hasSymbol(error, 'ERR_PARSE')) return withoutFinalLineEnd(text)
    throw error
  }
}
