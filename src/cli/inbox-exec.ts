import { setMaxListeners } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import type { MaepNode } from '../api/maep-node.js'
import { acrossRestarts, isDaemonGone } from '../api/reconnect.js'
import type { InboxMessage } from '../delivery/inbox.js'
import { systemClock, type Cancel } from '../runtime/clock.js'
import { hasSymbol } from '../wire/errors.js'
import { SECOND } from '../wire/limits.js'
import { forwardAsText, startChild, type CommandLine } from './child.js'
import { interruption, type Context } from './context.js'
import { ExecQueue, type Job } from './exec-queue.js'
import { assertRunnable } from './run-command.js'
import { jsonLine, printable } from './terminal.js'

/** How often an acknowledgement is tried again while the daemon's disk is full. */
const STORAGE_RETRY_MS = 5 * SECOND

export interface ExecOptions {
  command: CommandLine
  concurrency: number
  timeoutMs: number
}

/** Runs a command for each message until interrupted, and outlasts restarts of the daemon. */
export async function execInbox(context: Context, options: ExecOptions): Promise<void> {
  assertRunnable(options.command[0])
  await context.withNode(() => Promise.resolve())
  await new InboxExec(context, options).run(interruption())
}

class InboxExec {
  private readonly queue = new ExecQueue()
  private readonly running = new Set<Promise<void>>()
  private readonly stopping = new AbortController()
  private cancelWakeUp?: Cancel
  private failure?: Error

  constructor(
    private readonly context: Context,
    private readonly options: ExecOptions,
  ) {
    setMaxListeners(0, this.stopping.signal)
  }

  async run(interrupted: AbortSignal): Promise<void> {
    interrupted.addEventListener('abort', () => this.stopping.abort())
    await this.withDaemon((node) => this.follow(node)).catch((error: Error) => this.abandon(error))
    this.cancelWakeUp?.()
    await Promise.all(this.running)
    if (this.failure) throw this.failure
  }

  private async follow(node: MaepNode): Promise<void> {
    try {
      for await (const { seq, msg_id: msgId, from } of node.inbox({ signal: this.stopping.signal })) {
        this.queue.add(seq, msgId, from)
        this.startWhatIsDue()
      }
    } catch (error) {
      if (isDaemonGone(error)) this.context.note('The daemon has stopped. Waiting for it to come back.')
      throw error
    }
  }

  private startWhatIsDue(): void {
    this.cancelWakeUp?.()
    while (this.running.size < this.options.concurrency && !this.stopping.signal.aborted) {
      const now = performance.now()
      const next = this.queue.take(now)
      if (typeof next === 'number') {
        if (next < Infinity) this.cancelWakeUp = systemClock.after(next - now, () => this.startWhatIsDue())
        return
      }
      const attempt: Promise<void> = this.attempt(next)
        .catch((error: Error) => this.abandon(error))
        .then(() => {
          this.running.delete(attempt)
          this.startWhatIsDue()
        })
      this.running.add(attempt)
    }
  }

  private async attempt(job: Job): Promise<void> {
    const { messages } = await this.withDaemon((node) => node.request('inbox.list', { after: job.seq - 1, limit: 1 }))
    const [message] = messages
    // It is gone if somebody has run "maepd ack", which is the way to give up on a message.
    if (message?.msg_id !== job.msgId || this.stopping.signal.aborted) return this.queue.finish(job)

    const attempt = job.failures + 1
    const report = { msg_id: job.msgId, from: message.from, from_name: message.from_name, attempt }
    const startedAt = performance.now()
    const fault = await this.execute(message, attempt)
    if (fault === undefined) {
      await this.acknowledge(job.msgId)
      this.queue.finish(job)
      return this.context.print({ ...report, acknowledged: true }, () => '')
    }
    const backoffMs = Math.ceil(this.queue.fail(job, performance.now(), performance.now() - startedAt))
    const retryMs = this.stopping.signal.aborted ? undefined : backoffMs
    const next = retryMs === undefined ? 'It stays in the inbox' : `Trying again in ${Math.round(retryMs / SECOND)} s`
    this.context.note(printable(`The command ${fault} on ${job.msgId} from ${message.from_name}. ${next}.`))
    await this.context.print({ ...report, acknowledged: false, reason: fault, retry_in_ms: retryMs }, () => '')
  }

  /** Gives what went wrong, if anything did. A command that we stopped has not succeeded, whatever its exit code. */
  private async execute(message: InboxMessage, attempt: number): Promise<string | undefined> {
    const { command, timeoutMs } = this.options
    const variables = {
      MAEP_HOME: this.context.home,
      MAEP_FROM: message.from,
      MAEP_FROM_NAME: message.from_name,
      MAEP_MSG_ID: message.msg_id,
      MAEP_GROUP: message.group ?? '',
      MAEP_ATTEMPT: String(attempt),
    }
    const child = startChild(command, { input: `${jsonLine(message)}\n`, variables, apart: true })
    forwardAsText(child.stdout, this.context.json ? process.stderr : process.stdout)
    forwardAsText(child.stderr, process.stderr)

    let stoppedBecause: string | undefined
    const stop = (reason: string): void => {
      if (child.stop()) stoppedBecause ??= reason
    }
    const interrupt = (): void => stop('was interrupted')
    const cancelTimer = systemClock.after(timeoutMs, () => stop(`ran for more than ${timeoutMs / SECOND} s`))
    this.stopping.signal.addEventListener('abort', interrupt)
    try {
      const { code, description } = await child.ended
      return stoppedBecause ?? (code === 0 ? undefined : description)
    } catch (error) {
      return `could not be run (${(error as NodeJS.ErrnoException).code})`
    } finally {
      cancelTimer()
      this.stopping.signal.removeEventListener('abort', interrupt)
    }
  }

  /** The command has done its work, so it is the acknowledgement that is repeated and not the command. */
  private async acknowledge(msgId: string): Promise<void> {
    for (const { signal } = this.stopping; ;) {
      try {
        return void (await this.withDaemon((node) => node.request('inbox.ack', { msg_ids: [msgId] })))
      } catch (error) {
        if (signal.aborted) this.context.note(`${msgId} was dealt with but not acknowledged, so it will run again.`)
        if (signal.aborted || !hasSymbol(error, 'ERR_STORAGE')) throw error
        await sleep(STORAGE_RETRY_MS, undefined, { signal }).catch(() => {})
      }
    }
  }

  private withDaemon<Result>(work: (node: MaepNode) => Promise<Result>): Promise<Result> {
    return acrossRestarts(() => this.context.withNode(work), this.stopping.signal)
  }

  /** A daemon that is away when we are told to stop is no failure. */
  private abandon(error: Error): void {
    if (!isDaemonGone(error)) this.failure ??= error
    this.stopping.abort()
  }
}
