import type { Clock } from '../../../runtime/clock.js'
import type { Logger } from '../../../runtime/logger.js'
import type { Disk } from '../../../store/disk.js'

/** S-02. */
export interface Cc4meRateLimits {
  /** For each agent, and for each address that does not sign. */
  requestsPerMinute: number
  contactRequestsPerHour: number
  /** For each address. Verification mails and registrations are counted apart. */
  registrationsPerHour: number
  totalPerMinute: number
}

export const DEFAULT_RATE_LIMITS: Cc4meRateLimits = {
  requestsPerMinute: 60,
  contactRequestsPerHour: 10,
  registrationsPerHour: 3,
  totalPerMinute: 10_000,
}

export interface SmtpOptions {
  /** `smtp://HOST:PORT`, which must offer STARTTLS unless it is on loopback, or `smtps://HOST:PORT`. */
  url: string
  from: string
  login?: { user: string; password: string }
  /** Certificates to trust instead of the system's, in PEM. */
  ca?: string
}

export interface VerificationMail {
  to: string
  subject: string
  text: string
}

/** What it takes to open a relay's records, with or without serving them. */
export interface RecordOptions {
  /** Where everything is kept. It is made if it is missing. */
  folder: string
  passphrase?: string
  logger?: Logger
  clock?: Clock
  /** Opens the database, which is LevelDB unless this says otherwise. */
  openDisk?: (folder: string) => Promise<Disk>
  /** Agents of every status together. */
  maxAgents?: number
  /** The least time after its last heartbeat at which an agent is offline. */
  offlineAfterMs?: number
}

export interface Cc4meRelayOptions extends RecordOptions {
  host: string
  /** 0 picks a free one, and the same one again next time. */
  port: number
  /** Paths of PEM files. They are read again every hour, so that a renewed certificate needs no restart. */
  tls?: { certificateFile: string; keyFile: string }
  /** The addresses or ranges of the proxies that end TLS. Only they are believed about a client's address. */
  proxies?: string[]
  limits?: Partial<Cc4meRateLimits>
  /** With neither this nor `sendMail`, mail is written to the folder `mail` in `folder`. */
  smtp?: SmtpOptions
  sendMail?: (mail: VerificationMail) => Promise<void>
  /** Mail domains that are refused, besides the well-known disposable ones. */
  blockedDomains?: string[]
  /** Internal addresses or ranges at which the review of a registration may try its endpoint. */
  allowInternal?: string[]
  /** Admins must countersign with their admin key on every admin route. The original SDK cannot. */
  requireAdminKey?: boolean
  /** When the v1 routes end, in milliseconds since the epoch. By default it is 30 days after the first start. */
  v1Sunset?: number
  /** Where v1 messages that nobody has collected go then. By default it is `v1-archive` in `folder`. */
  v1ArchiveFolder?: string
}
