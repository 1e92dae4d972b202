import { z } from 'zod'
import { packageVersion } from '../node/version.js'
import { ERROR_CODES } from '../wire/errors.js'
import type { Method, Subscription } from './method.js'

export function describeApi(definitions: ReadonlyMap<string, Method | Subscription>): {
  openrpc: string
  [member: string]: unknown
} {
  const errors = Object.entries(ERROR_CODES).map(([message, code]) => [message, { code, message }] as const)
  return {
    openrpc: '1.3.2',
    info: {
      title: 'maepd',
      version: packageVersion(),
      description: 'JSON-RPC 2.0 on maepd.sock, one JSON value to a line.',
      license: { name: 'MIT' },
    },
    methods: [...definitions].map(([name, definition]) => describeMethod(name, definition)),
    components: { errors: Object.fromEntries(errors) },
  }
}

function describeMethod(name: string, definition: Method | Subscription): object {
  const { properties = {}, required = [] } = jsonSchema(definition.params, 'input')
  const result = jsonSchema(definition.result, 'output')
  return {
    name,
    summary: definition.summary,
    paramStructure: 'by-name',
    params: Object.entries(properties).map(([key, schema]) => ({
      name: key,
      required: required.includes(key),
      schema,
    })),
    ...('notification' in definition
      ? {
          result: { name: 'result', schema: { type: 'object', properties: { subscribed: { const: true } } } },
          'x-notification': { method: definition.notification, params: result },
        }
      : { result: { name: 'result', schema: result } }),
  }
}

function jsonSchema(schema: z.ZodType, io: 'input' | 'output'): z.core.JSONSchema.BaseSchema {
  const { $schema, ...rest } = z.toJSONSchema(schema, { io, target: 'draft-7', override: allowMoreMembers })
  return rest
}

/** Results gain members from release to release, and a client's validator must not object to that. */
function allowMoreMembers({ jsonSchema }: { jsonSchema: z.core.JSONSchema.BaseSchema }): void {
  if (jsonSchema.additionalProperties === false) delete jsonSchema.additionalProperties
}
