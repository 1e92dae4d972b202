import type { z } from 'zod'
import { isRecord, MaepError } from '../wire/errors.js'
import { configSchema, loadConfig, parseConfig, readConfigFile, writeConfigFile, type Config } from './config.js'
import { configPath, prepareHome } from './home.js'
import { unknownKey } from './validation.js'

const schemas = new Map<string, z.ZodType>(Object.entries(configSchema.shape))

export async function listSettings(home: string): Promise<{ key: string; value: unknown; description?: string }[]> {
  const config = await loadConfig(home)
  return [...schemas].map(([key, { description }]) => ({ key, value: valueOf(config, key), description }))
}

export async function getSetting(home: string, key: string): Promise<unknown> {
  schemaOf(key)
  return valueOf(await loadConfig(home), key)
}

/** Takes the first reading of the words that the setting accepts: JSON, a string, or a list of strings. */
export async function setSetting(home: string, key: string, words: string[]): Promise<unknown> {
  const schema = schemaOf(key)
  const readings =
    words.length === 1
      ? [...asJson(words[0] as string), words[0], ...(/^\s*\[/.test(words[0] as string) ? [] : [words])]
      : [words]
  const value = readings.find((reading) => schema.safeParse(reading).success) ?? readings[0]
  const checked = valueOf(parseConfig({ [key]: value }, 'Nothing was changed'), key)
  await writeConfigFile(home, { ...(await editableConfig(home)), [key]: checked })
  return checked
}

/** It removes an unknown key too, which is how a typo in the file is mended. */
export async function unsetSetting(home: string, key: string): Promise<unknown> {
  const { [key]: removed, ...rest } = await editableConfig(home)
  if (removed === undefined) schemaOf(key)
  else await writeConfigFile(home, rest)
  return valueOf(parseConfig({}, 'The defaults'), key)
}

async function editableConfig(home: string): Promise<Record<string, unknown>> {
  prepareHome(home)
  const config = await readConfigFile(home)
  if (isRecord(config)) return config
  throw new MaepError('ERR_CONFIG', `${configPath(home)} does not hold a JSON object. Mend it, or delete it.`)
}

function schemaOf(key: string): z.ZodType {
  const schema = schemas.get(key)
  if (schema) return schema
  throw new MaepError('ERR_CONFIG', unknownKey(key, [...schemas.keys()], 'setting'))
}

function valueOf(config: Config, key: string): unknown {
  return (config as Record<string, unknown>)[key] ?? null
}

function asJson(text: string): unknown[] {
  try {
    return [JSON.parse(text)]
  } catch {
    return []
  }
}
