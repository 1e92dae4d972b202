import type { ToolAnnotations } from '@modelcontextprotocol/server'
import { z } from 'zod'
import { isDaemonGone } from '../api/reconnect.js'
import { definitionOf, type MethodName, type ParamsOf } from '../api/table.js'
import { MaepError } from '../wire/errors.js'
import { MINUTE, SECOND } from '../wire/limits.js'
import type { DaemonLink } from './daemon-link.js'
import { inertJson, MAX_EXCERPT_CHARS, RemoteFailure, type Excerpts } from './remote-text.js'

/** Most clients give a tool one minute. */
export const DEFAULT_WAIT_MS = 30 * SECOND
const MAX_WAIT_MS = 10 * MINUTE
/** A list ends before the item that would take it past this. */
const MAX_LIST_CHARS = 2 * MAX_EXCERPT_CHARS

export interface ToolContext {
  daemon: DaemonLink
  excerpts: Excerpts
  /** Aborts when the client cancels the call, or leaves. */
  signal: AbortSignal
}

export interface Tool<Input extends z.ZodObject = z.ZodObject> {
  title: string
  description: string
  input: Input
  effect: keyof typeof EFFECTS
  run(input: z.output<Input>, context: ToolContext): Promise<object> | object
}

/** What a client needs to know to decide whether to ask its user first. */
export const EFFECTS = {
  reads: { readOnlyHint: true, openWorldHint: false },
  'reads remote text': { readOnlyHint: true, openWorldHint: true },
  sends: { readOnlyHint: false, destructiveHint: false, idempotentHint: false, openWorldHint: true },
  removes: { readOnlyHint: false, destructiveHint: true, idempotentHint: true, openWorldHint: false },
  acts: { readOnlyHint: false, destructiveHint: true, idempotentHint: false, openWorldHint: true },
} satisfies Record<string, ToolAnnotations>

export function tool<Input extends z.ZodObject>(definition: Tool<Input>): Tool<Input> {
  return definition
}

/** For a tool whose errors may quote somebody, with no one contact to name as their sender. */
export function quotingOthers(what: string, plain: Tool): Tool {
  return {
    ...plain,
    async run(input, context) {
      try {
        return await plain.run(input, context)
      } catch (error) {
        if (isDaemonGone(error) || !(error instanceof MaepError)) throw error
        throw new RemoteFailure(what, {}, error)
      }
    },
  }
}

type ShapeOf<Params> = { [Key in keyof Params]-?: Member<Params[Key]> }
type Member<Value> = undefined extends Value ? z.ZodOptional<z.ZodType<Value>> : z.ZodType<Value>

/** The parameters of a socket method, from the one table, so that a tool takes exactly what the daemon does. */
export function paramsOf<Name extends MethodName>(method: Name): z.ZodObject<ShapeOf<ParamsOf<Name>>, z.core.$strict> {
  return definitionOf(method).params as z.ZodObject<ShapeOf<ParamsOf<Name>>, z.core.$strict>
}

export function waitMs(description: string, { least = 0, byDefault = DEFAULT_WAIT_MS } = {}): z.ZodDefault<z.ZodInt> {
  return z
    .int()
    .min(least)
    .max(MAX_WAIT_MS)
    .default(byDefault)
    .describe(`${description} In milliseconds. Many clients give up on a tool after 60000.`)
}

/** As many of the first items as a result has room for, and at least one. */
export function fitting<Item, Shown>(items: readonly Item[], show: (item: Item) => Shown): Shown[] {
  const shown: Shown[] = []
  let chars = 0
  for (const item of items) {
    const next = show(item)
    if ((chars += inertJson(next).length) > MAX_LIST_CHARS && shown.length > 0) break
    shown.push(next)
  }
  return shown
}
