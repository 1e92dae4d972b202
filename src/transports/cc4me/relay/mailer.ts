import { mkdir, readdir, rm } from 'node:fs/promises'
import { join } from 'node:path'
import { createTransport } from 'nodemailer'
import type { Runtime } from '../../../runtime/runtime.js'
import { writeDurably } from '../../../store/files.js'
import { MaepError } from '../../../wire/errors.js'
import { MINUTE, SECOND } from '../../../wire/limits.js'
import { isLoopback } from './http/sources.js'
import type { Cc4meRelayOptions, SmtpOptions, VerificationMail } from './options.js'
import { CODE_MS } from './records/verifications.js'

/** For each step of an SMTP exchange. The caller of /verify/send waits about as long for all of it. */
const SMTP_TIMEOUT_MS = 8 * SECOND
/** A code is useless long before this many more have been written. */
const MAX_MAIL_FILES = 1000
const FOLDER_SENDER = 'cc4me-relay@localhost'

export interface Mailer {
  /** Where mail goes, for the operator's eyes. */
  destination: { smtp: string } | { folder: string } | { custom: true }
  send(mail: VerificationMail): Promise<unknown>
  /** Rejects if sending would fail for want of a server or of a login. */
  check?(): Promise<unknown>
}

export function mailerFor({ smtp, sendMail, folder }: Cc4meRelayOptions, runtime: Runtime): Mailer {
  if (sendMail) return { destination: { custom: true }, send: sendMail }
  return smtp ? smtpMailer(smtp) : folderMailer(join(folder, 'mail'), runtime)
}

/** The name has passed I-01, so a stranger cannot make the relay mail a sentence or a link. */
export function verificationMail(to: string, name: string, code: string): VerificationMail {
  const lines = [
    `Your code is ${code}`,
    '',
    `It registers the CC4Me agent "${name}"`,
    `with you as its owner, and lasts ${CODE_MS / MINUTE} minutes.`,
    'If you did not ask for it, ignore this mail.',
  ]
  return { to, subject: 'Your CC4Me verification code', text: `${lines.join('\n')}\n` }
}

function smtpMailer({ url: text, from, login, ca }: SmtpOptions): Mailer {
  const url = URL.canParse(text) ? new URL(text) : undefined
  if (!url?.hostname || !/^smtps?:$/.test(url.protocol) || url.username || url.password) {
    throw new MaepError('ERR_CONFIG', 'Give the SMTP server as smtp://HOST:PORT or smtps://HOST:PORT, with no login.')
  }
  const host = url.hostname.replace(/^\[|\]$/g, '')
  const secure = url.protocol === 'smtps:'
  // A mail server on this machine rarely has a certificate for "localhost", and nobody is in between.
  const isLocal = (host === 'localhost' || isLoopback(host)) && ca === undefined
  const transport = createTransport({
    ...{ host, secure, port: Number(url.port) || (secure ? 465 : 587) },
    ...{ requireTLS: !isLocal, ignoreTLS: isLocal, tls: { ca } },
    auth: login && { user: login.user, pass: login.password },
    dnsTimeout: SMTP_TIMEOUT_MS,
    connectionTimeout: SMTP_TIMEOUT_MS,
    greetingTimeout: SMTP_TIMEOUT_MS,
    socketTimeout: SMTP_TIMEOUT_MS,
  })
  return {
    destination: { smtp: `${url.protocol}//${url.host}` },
    send: (mail) => transport.sendMail({ from, ...mail }),
    check: () => transport.verify(),
  }
}

function folderMailer(folder: string, runtime: Runtime): Mailer {
  const composer = createTransport({ streamTransport: true, buffer: true })
  return {
    destination: { folder },
    async send(mail) {
      const { message } = await composer.sendMail({ from: FOLDER_SENDER, ...mail })
      await mkdir(folder, { recursive: true, mode: 0o700 })
      // These ids sort by age.
      await writeDurably(join(folder, `${runtime.newId()}.eml`), (message as Buffer).toString())
      const files = (await readdir(folder)).filter((file) => file.endsWith('.eml')).sort()
      for (const file of files.slice(0, -MAX_MAIL_FILES)) await rm(join(folder, file), { force: true })
    },
  }
}
