import { resolve } from 'node:path'
import { InvalidArgumentError, type Command } from 'commander'
import type { Cc4meRelaySettings } from '../daemon/cc4me-relay-process.js'
import type { SmtpOptions } from '../transports/cc4me/relay/options.js'
import { MaepError } from '../wire/errors.js'
import { count, milliseconds, readText, repeatable } from './arguments.js'
import { hostAndPort } from './commands/relay.js'
import { givenPassphrase, storePassphrase, STORE_PASSPHRASE_OPTION } from './passphrase.js'

const DATE = /^(\d{4}-\d\d-\d\d)(?:T\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[+-]\d\d:\d\d))?$/

interface Flags {
  listen: { host: string; port: number }
  tlsCert?: string
  tlsKey?: string
  proxy?: string[]
  smtp?: string
  mailFrom?: string
  smtpLoginFile?: string
  blockedDomainsFile?: string
  allowInternal?: string[]
  requireAdminKey?: true
  rateRequests?: number
  rateContacts?: number
  rateRegistrations?: number
  rateTotal?: number
  maxAgents?: number
  offlineAfter?: number
  v1Sunset?: number
  v1Archive?: string
  passphraseFile?: string
}

export function withRelayFlags(run: Command): Command {
  return run
    .option(...STORE_PASSPHRASE_OPTION)
    .requiredOption('--listen <host:port>', 'the TCP address; port 0 picks a free one', hostAndPort)
    .option('--tls-cert <file>', 'serve TLS 1.3 with this certificate chain, in PEM')
    .option('--tls-key <file>', "the certificate's private key, in PEM")
    .option('--proxy <address>', 'the IP address or range of a proxy that ends TLS; repeatable', repeatable)
    .option('--smtp <url>', 'send mail through smtp://HOST:PORT or smtps://HOST:PORT (default: write it to a folder)')
    .option('--mail-from <address>', 'the sender of that mail')
    .option('--smtp-login-file <file>', 'user and password, a line each (or set MAEP_SMTP_USER and MAEP_SMTP_PASSWORD)')
    .option('--blocked-domains-file <file>', 'more mail domains to refuse, one to a line')
    .option('--allow-internal <address>', 'let a review try endpoints at this address or range; repeatable', repeatable)
    .option('--require-admin-key', 'admins must sign with their admin key too, which the original SDK cannot')
    .option('--rate-requests <count>', 'requests a minute for an agent (default: 60)', count)
    .option('--rate-contacts <count>', 'contact requests an hour for an agent (default: 10)', count)
    .option('--rate-registrations <count>', 'registrations an hour from an address (default: 3)', count)
    .option('--rate-total <count>', 'requests a minute in all (default: 10000)', count)
    .option('--max-agents <count>', 'agents in the registry (default: 10000)', count)
    .option(
      '--offline-after <time>',
      'count an agent as offline this long after a heartbeat (default: 10m)',
      milliseconds,
    )
    .option('--v1-sunset <date>', 'when the v1 routes end, or "now" (default: 30 days after the first start)', date)
    .option('--v1-archive <dir>', 'where uncollected v1 messages go then (default: beside the database)')
}

export async function relaySettingsOf(run: Command): Promise<Cc4meRelaySettings> {
  const flags = run.opts<Flags>()
  const { tlsCert: certificateFile, tlsKey: keyFile, allowInternal, requireAdminKey, maxAgents, v1Sunset } = flags
  if ((certificateFile === undefined) !== (keyFile === undefined))
    run.error('error: give both --tls-cert and --tls-key')
  const domains = flags.blockedDomainsFile === undefined ? '' : await readText(flags.blockedDomainsFile)
  return {
    ...{ ...flags.listen, allowInternal, requireAdminKey, maxAgents, v1Sunset },
    tls: certificateFile === undefined || keyFile === undefined ? undefined : { certificateFile, keyFile },
    proxies: flags.proxy,
    smtp: await smtpOf(run, flags),
    blockedDomains: domains.replace(/#.*/g, '').match(/[^\s,]+/g) ?? [],
    limits: {
      requestsPerMinute: flags.rateRequests,
      contactRequestsPerHour: flags.rateContacts,
      registrationsPerHour: flags.rateRegistrations,
      totalPerMinute: flags.rateTotal,
    },
    offlineAfterMs: flags.offlineAfter,
    v1ArchiveFolder: flags.v1Archive && resolve(flags.v1Archive),
    passphrase: await givenPassphrase(storePassphrase(flags.passphraseFile)),
  }
}

async function smtpOf(run: Command, { smtp, mailFrom, smtpLoginFile }: Flags): Promise<SmtpOptions | undefined> {
  if (smtp === undefined) {
    if (mailFrom ?? smtpLoginFile) run.error('error: --mail-from and --smtp-login-file need --smtp')
    return undefined
  }
  // The URL is not repeated, here or by the parser of arguments, because it may hold a password.
  if (smtp.includes('@')) run.error('error: others can read a login in --smtp; put it in --smtp-login-file')
  if (!mailFrom?.includes('@')) run.error('error: --smtp needs --mail-from, with an email address')
  return { url: smtp.trim(), from: mailFrom.trim(), login: await loginOf(smtpLoginFile) }
}

async function loginOf(file: string | undefined): Promise<SmtpOptions['login']> {
  const { MAEP_SMTP_USER, MAEP_SMTP_PASSWORD } = process.env
  const given = file === undefined ? [MAEP_SMTP_USER, MAEP_SMTP_PASSWORD] : (await readText(file)).split(/[\r\n]/)
  const [user, password, ...more] = given.flatMap((part) => part?.trim() || [])
  if (user === undefined && file === undefined) return undefined
  if (user !== undefined && password !== undefined && more.length === 0) return { user, password }
  const rule =
    file === undefined
      ? 'Set both MAEP_SMTP_USER and MAEP_SMTP_PASSWORD.'
      : `${file} must have two lines: the SMTP user, then the password.`
  throw new MaepError('ERR_CONFIG', rule)
}

function date(given: string): number {
  const text = given.trim()
  if (text === 'now') return Date.now()
  const [day, time] = [DATE.exec(text)?.[1], Date.parse(text)]
  // Date.parse takes the 30th of February for a day in March.
  if (day && !Number.isNaN(time) && new Date(day).toISOString().startsWith(day)) return time
  throw new InvalidArgumentError('Give a date such as 2027-03-01, a time such as 2027-03-01T12:00Z, or "now".')
}
