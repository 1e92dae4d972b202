// The one place that wires the parts of a CC4Me relay together.
import { join } from 'node:path'
import { messageOf } from '../../../wire/errors.js'
import { isoTime } from '../protocol/time.js'
import { BlockedDomains } from './email-domains.js'
import { FrontDesk } from './http/front-desk.js'
import { Gate } from './http/gate.js'
import { listen } from './http/listener.js'
import { rateLimits } from './http/rate-limits.js'
import { Sources } from './http/sources.js'
import { mailerFor, type Mailer } from './mailer.js'
import { Operator } from './operator.js'
import type { Cc4meRelayOptions } from './options.js'
import { openRecords, type Records } from './records/records.js'
import { Review } from './review.js'
import { adminRoutes } from './routes/admin.js'
import { contactRoutes } from './routes/contacts.js'
import { presenceRoutes } from './routes/presence.js'
import { registrationRoutes } from './routes/registration.js'
import { registryRoutes } from './routes/registry.js'
import { v1Routes } from './routes/v1.js'
import { V1Sunset } from './v1-sunset.js'

export type { Operator } from './operator.js'
export type { Cc4meRateLimits, Cc4meRelayOptions, SmtpOptions, VerificationMail } from './options.js'

const ROUTES = [registrationRoutes, registryRoutes, contactRoutes, presenceRoutes, adminRoutes, v1Routes]

export interface Cc4meRelayStatus {
  addresses: string[]
  tls: 'certificate' | 'proxy' | 'none'
  mail: Mailer['destination']
  /** Why the SMTP server could not be used at the start. */
  mail_error?: string
  storage_error?: string
  v1_sunset: string
  admins: string[]
  /** `requests`, `refused` and `rate_limited` count from the start of the process. */
  counts: Record<string, number>
}

export interface Cc4meRelay {
  /** `https://HOST:PORT` or `http://HOST:PORT`, those that work from elsewhere first. */
  readonly addresses: string[]
  readonly port: number
  readonly operator: Operator
  status(): Cc4meRelayStatus
  stop(): Promise<void>
}

export async function startCc4meRelay(options: Cc4meRelayOptions): Promise<Cc4meRelay> {
  const records = await openRecords(options)
  const closers: (() => unknown)[] = [() => records.close()]
  let stopped: Promise<void> | undefined
  const closeAll = async (): Promise<void> => {
    for (const close of closers.reverse()) await close()
  }
  const stop = (): Promise<void> => (stopped ??= closeAll())
  try {
    return { ...(await assemble(options, records, closers)), stop }
  } catch (error) {
    await stop()
    throw error
  }
}

async function assemble(
  options: Cc4meRelayOptions,
  records: Records,
  closers: (() => unknown)[],
): Promise<Omit<Cc4meRelay, 'stop'>> {
  const { runtime, store } = records
  const sources = new Sources(options.proxies)
  const limits = rateLimits(runtime, options.limits)
  const gate = new Gate(records, limits, options.requireAdminKey)
  const blocked = new BlockedDomains(options.blockedDomains)
  const review = new Review(runtime, blocked, options.allowInternal)
  const mailer = mailerFor(options, runtime)
  const sunset = new V1Sunset(records, options.v1ArchiveFolder ?? join(options.folder, 'v1-archive'), options.v1Sunset)
  const desk = new FrontDesk(records, gate, sources)
  const routes = ROUTES.flatMap((group) => group({ ...records, gate, limits, mailer, blocked, review, sunset }))
  // A relay without mail still serves everyone who has registered, so this is no reason not to start.
  const mailError = await mailer.check?.().then(() => undefined, messageOf)

  const listener = await listen(desk.appFor(routes), options, sources, records)
  closers.push(
    () => sunset.stop(),
    () => listener.close(),
    () => review.close(),
  )
  records.schedule.start()
  sunset.start()
  await store.committed()

  const { addresses, port } = listener
  const status = (): Cc4meRelayStatus => ({
    addresses,
    tls: options.tls ? 'certificate' : options.proxies?.length ? 'proxy' : 'none',
    mail: mailer.destination,
    mail_error: mailError,
    storage_error: store.failure?.details,
    v1_sunset: isoTime(sunset.at),
    admins: records.admins.list().map(({ agent }) => agent),
    counts: {
      ...records.agents.counts,
      broadcasts: records.broadcasts.count,
      v1_messages: records.v1Inboxes.count,
      ...desk.counts,
    },
  })
  return { addresses, port, operator: new Operator(records), status }
}
