import type { Command } from 'commander'
import type { MaepNode } from '../api/maep-node.js'
import { withConnection } from '../api/reconnect.js'
import type { MethodName, ParamsOf, ResultOf } from '../api/table.js'
import { resolveHome } from '../node/home.js'
import { withProgress, type WaitLabel } from './progress.js'
import { jsonLine } from './terminal.js'

/** Ends a command that has already said what went wrong. */
export class ExitCode extends Error {
  constructor(readonly code: number) {
    super(`exit code ${code}`)
  }
}

/** What every command has: the home, the daemon in it, and the two ways to print a result. */
export class Context {
  constructor(private readonly program: Command) {}

  get home(): string {
    return resolveHome(this.program.opts<{ home?: string }>().home)
  }

  get json(): boolean {
    return this.program.opts<{ json?: true }>().json === true
  }

  /** Resolves once the text has left, so that what depends on its having been shown can wait. */
  print<Value>(value: Value, forPeople: (value: Value) => string): Promise<void> {
    const text = this.json ? jsonLine(value) : forPeople(value)
    return new Promise((resolve, reject) => {
      process.stdout.write(text === '' ? '' : `${text}\n`, (error) => (error ? reject(error) : resolve()))
    })
  }

  /** A remark for a person. It goes to stderr, so that stdout can be piped. */
  note(text: string): void {
    if (!this.json) process.stderr.write(`${text}\n`)
  }

  /** Tells a person at a terminal what is taking so long. */
  waitFor<Result>(label: WaitLabel, work: Promise<Result>): Promise<Result> {
    return this.json ? work : withProgress(label, work)
  }

  withNode<Result>(work: (node: MaepNode) => Promise<Result>): Promise<Result> {
    return withConnection(this.home, work)
  }

  /** The whole of most commands: one request, and its result printed. */
  show<Name extends MethodName>(
    method: Name,
    params: ParamsOf<Name>,
    forPeople: (result: ResultOf<Name>) => string,
    label: WaitLabel = 'Waiting for the daemon',
  ): Promise<void> {
    return this.withNode(async (node) => this.print(await this.waitFor(label, node.request(method, params)), forPeople))
  }
}

/** Aborts at SIGINT or SIGTERM. A second one ends the process at once. */
export function interruption(): AbortSignal {
  const controller = new AbortController()
  const interrupt = (): void => {
    process.off('SIGINT', interrupt).off('SIGTERM', interrupt)
    controller.abort()
  }
  process.on('SIGINT', interrupt).on('SIGTERM', interrupt)
  return controller.signal
}
