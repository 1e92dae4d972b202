import { z } from 'zod'
import { readIfPresent, writeDurably } from '../store/files.js'
import { MaepError, messageOf } from '../wire/errors.js'
import { parseHostAndPort } from '../wire/host-and-port.js'
import { MIB } from '../wire/limits.js'
import { pastedObject } from '../wire/pasted-json.js'
import { decodeSavedText } from '../wire/saved-text.js'
import { cc4meSettings } from './cc4me-config.js'
import { groupSettings } from './group-config.js'
import { configPath } from './home.js'
import { paymentSettings } from './payment-config.js'
import { explainIssue } from './validation.js'

const addresses = z.array(z.string().trim().min(1)).max(16)
const positive = z.int().min(1)

export const configSchema = z.strictObject({
  listen: addresses.optional().describe('Addresses to listen on. Port 0 is a free port, kept across restarts.'),
  announce: addresses.default([]).describe('Addresses for cards and invites, instead of those listened on.'),
  relays: addresses
    .max(8)
    .optional()
    .describe('Relays that make this node reachable and hold its mail while it is away.'),
  mdns: z.boolean().default(false).describe('Find contacts on the local network, and be found there.'),
  dht: z
    .boolean()
    .default(false)
    .describe("Find contacts that have moved through the relays' DHT, and be found there."),
  routes: z
    .record(
      z.string(),
      z
        .array(
          z
            .string()
            .trim()
            .regex(/^(?:\/|[a-z][a-z0-9+.-]*:)[!-~]+$/, 'expected a multiaddr or a URL'),
        )
        .max(16),
    )
    .default({})
    .describe("For a contact's name or peer id, multiaddrs and URLs to try before those on its card."),
  prefer: z.array(z.string().trim()).max(16).default([]).describe('Transports to try first, in this order.'),
  log_level: z.enum(['debug', 'info', 'warn', 'error', 'silent']).default('info').describe('How much the daemon logs.'),
  metrics: z
    .string()
    .trim()
    .refine((text) => parseHostAndPort(text) !== undefined, 'expected a host and a port, such as 127.0.0.1:9464')
    .optional()
    .describe('Where the daemon serves Prometheus metrics, as HOST:PORT.'),
  always_sign: z.boolean().default(false).describe('Sign every envelope, and demand the same, on direct links too.'),
  maep_v1: z.boolean().default(true).describe('Talk to contacts that speak only MAEP v1, which has no ratchet.'),
  prekey_rotation_days: z.int().min(7).max(30).default(7).describe('How often the signed prekey is replaced.'),
  inbox_max_messages: positive.default(100_000).describe('Unacknowledged messages kept for each contact.'),
  inbox_max_bytes: positive.default(256 * MIB).describe('Their size for each contact.'),
  outbox_max_messages: positive
    .default(250_000)
    .describe('Messages that may wait for each contact, and as many calls.'),
  outbox_max_bytes: positive.default(1024 * MIB).describe('Their size for each contact.'),
  receipt_retention_days: z.int().min(1).max(365).default(7).describe('How long a finished message can be looked up.'),
  purge_interval_minutes: z
    .int()
    .min(1)
    .max(10_080)
    .default(60)
    .describe('How long old secrets may stay in the database files.'),
  ...groupSettings,
  ...paymentSettings,
  ...cc4meSettings,
})

export type Config = z.output<typeof configSchema>
export type ConfigInput = z.input<typeof configSchema>

export function parseConfig(input: unknown, source: string): Config {
  const result = configSchema.safeParse(input)
  if (result.success) return result.data
  throw new MaepError('ERR_CONFIG', `${source}: ${explainIssue(result.error, configSchema, 'setting', input)}`)
}

/** What config.json says, unchecked. A missing or empty file says nothing. */
export async function readConfigFile(home: string): Promise<unknown> {
  const path = configPath(home)
  try {
    const bytes = await readIfPresent(path)
    const text = bytes ? decodeSavedText(bytes, 'it') : ''
    return text.trim() === '' ? {} : JSON.parse(pastedObject(text), withoutStraySpace)
  } catch (error) {
    throw new MaepError('ERR_CONFIG', `${path} cannot be read as JSON (${messageOf(error)}). Mend it, or delete it.`)
  }
}

function withoutStraySpace(_key: string, value: unknown): unknown {
  return typeof value === 'string' ? value.trim() : value
}

export async function loadConfig(home: string, overrides: ConfigInput = {}): Promise<Config> {
  const fromFile = parseConfig(await readConfigFile(home), configPath(home))
  const given = Object.entries(overrides).filter(([, value]) => value !== undefined)
  return parseConfig({ ...fromFile, ...Object.fromEntries(given) }, 'The options')
}

export function writeConfigFile(home: string, config: object): Promise<void> {
  return writeDurably(configPath(home), `${JSON.stringify(config, null, 2)}\n`)
}
