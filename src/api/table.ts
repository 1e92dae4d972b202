// The one table of methods. It feeds the socket, the library and the OpenRPC document, so they cannot drift apart.
import { z } from 'zod'
import { explainIssue, unknownKey } from '../node/validation.js'
import { MaepError } from '../wire/errors.js'
import { method, type Method, type Subscription } from './method.js'
import { callMethods } from './methods/calls.js'
import { cc4meMethods } from './methods/cc4me.js'
import { contactMethods } from './methods/contacts.js'
import { diagnosisMethods } from './methods/diagnosis.js'
import { groupMethods } from './methods/groups.js'
import { keyMethods } from './methods/keys.js'
import { messageMethods } from './methods/messages.js'
import { nodeMethods } from './methods/node.js'
import { relayQuotaMethods } from './methods/relay-quota.js'
import { nothing } from './methods/shapes.js'
import { describeApi } from './openrpc.js'

const table = {
  'rpc.discover': method({
    summary: 'The OpenRPC document of this API.',
    params: nothing,
    result: z.looseObject({ openrpc: z.string() }),
    run: (): { openrpc: string } => describeApi(definitions),
  }),
  ...nodeMethods,
  ...diagnosisMethods,
  ...contactMethods,
  ...messageMethods,
  ...groupMethods,
  ...callMethods,
  ...keyMethods,
  ...relayQuotaMethods,
  ...cc4meMethods,
}

export const definitions: ReadonlyMap<string, Method | Subscription> = new Map(Object.entries(table))

type Table = typeof table
export type SubscriptionName = {
  [Name in keyof Table]: Table[Name] extends { notification: string } ? Name : never
}[keyof Table]
export type MethodName = Exclude<keyof Table, SubscriptionName>
export type ParamsOf<Name extends keyof Table> = z.input<Table[Name]['params']>
export type ResultOf<Name extends keyof Table> = z.output<Table[Name]['result']>

export function definitionOf(name: string): Method | Subscription {
  const definition = definitions.get(name)
  if (definition) return definition
  throw new MaepError('ERR_METHOD_NOT_FOUND', unknownKey(name, [...definitions.keys()], 'method'))
}

/** Parameters go by name. A client that has none to give may leave them out, or send null or `[]`. */
export function checkParams({ params: schema }: Method | Subscription, given: unknown): Record<string, unknown> {
  const params = Array.isArray(given) && given.length === 0 ? {} : (given ?? {})
  const result = schema.safeParse(params)
  if (result.success) return result.data
  throw new MaepError('ERR_INVALID_PARAMS', explainIssue(result.error, schema, 'parameter', params))
}
