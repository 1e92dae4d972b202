import type { z } from 'zod'
import type { Core } from '../node/core.js'

/** The client on whose behalf a method runs. */
export interface Client {
  /** Aborts when this request is cancelled or its client has gone. */
  readonly signal: AbortSignal | undefined
  /** Makes this client run the calls to a method, until it leaves. */
  serve(method: string): void
}

interface Described<Params extends z.ZodObject, Result extends z.ZodType> {
  summary: string
  params: Params
  result: Result
}

export interface Method<
  Params extends z.ZodObject = z.ZodObject,
  Result extends z.ZodType = z.ZodType,
> extends Described<Params, Result> {
  /** It may wait on a peer for as long as its caller likes, and heeds `Client.signal`. */
  waits?: true
  /** Its answer can be megabytes, however small the request. */
  large?: true
  run(core: Core, params: z.output<Params>, client: Client): z.output<Result> | Promise<z.output<Result>>
}

/** A method whose answer is followed by notifications. `result` describes one of those. */
export interface Subscription<
  Params extends z.ZodObject = z.ZodObject,
  Item extends z.ZodType = z.ZodType,
> extends Described<Params, Item> {
  notification: string
  /** Gives items in batches as it is pulled, until `signal` aborts. */
  subscribe(core: Core, params: z.output<Params>, signal: AbortSignal): AsyncIterable<z.output<Item>[]>
}

export function method<Params extends z.ZodObject, Result extends z.ZodType>(
  definition: Method<Params, Result>,
): Method<Params, Result> {
  return definition
}

export function subscription<Params extends z.ZodObject, Item extends z.ZodType>(
  definition: Subscription<Params, Item>,
): Subscription<Params, Item> {
  return definition
}

/** Makes a change and answers once it is on disk. A refusal may have left an audit entry, which is committed too. */
export async function durably<Result>(core: Core, change: () => Result): Promise<Result> {
  try {
    return change()
  } finally {
    await core.store.committed()
  }
}
