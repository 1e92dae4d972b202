// The JSON Schemas in proto/.
import { readdirSync, readFileSync } from 'node:fs'
import Ajv from 'ajv/dist/2020.js'

const PROTO = new URL('../../proto/', import.meta.url)

const schemas = readdirSync(PROTO)
  .filter((name) => name.endsWith('.schema.json'))
  .map((name) => JSON.parse(readFileSync(new URL(name, PROTO), 'utf8')))
export const ajv = new Ajv({ schemas })
export const fits = (name, value) => ajv.validate(`${name}.schema.json`, value)
