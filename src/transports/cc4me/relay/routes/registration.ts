// I-03: send a code, confirm it, register. Nobody has a key on record yet, so none of this is signed.
import { z } from 'zod'
import { messageOf } from '../../../../wire/errors.js'
import type { StatusChange } from '../../protocol/routes.js'
import { mailboxOf } from '../email-domains.js'
import { email, endpoint, publicKey, username } from '../fields.js'
import type { Route } from '../http/call.js'
import { verificationMail } from '../mailer.js'
import { Refusal } from '../refusal.js'
import { OK, type RouteParts } from './parts.js'

const SEND = z.object({ agentName: username, email, publicKey: publicKey.optional() })
const CONFIRM = z.object({
  agentName: username,
  code: z
    .string()
    .trim()
    .regex(/^\d{6}$/, 'A code is six digits.'),
  publicKey: publicKey.optional(),
})
const REGISTER = z.object({ name: username, publicKey, ownerEmail: email, endpoint })
const MAX_CAUSE_CHARS = 1000

/** A mail server may quote what it refuses, and spell the address in its own way. */
function withoutSecrets(text: string, code: string): string {
  const words = text.replaceAll(code, '[code]').split(/\s+/)
  return words
    .map((word) => (word.includes('@') ? '[email]' : word))
    .join(' ')
    .slice(0, MAX_CAUSE_CHARS)
}

export function registrationRoutes({
  gate,
  limits,
  store,
  agents,
  verifications,
  mailer,
  blocked,
}: RouteParts): Route[] {
  const assertNotBlocked = (address: string): void => {
    if (blocked.covers(address)) throw new Refusal(400, 'disposable_email', 'Give an email that is not disposable.')
  }
  return [
    {
      method: 'POST',
      path: '/verify/send',
      event: 'verify.send',
      async answer(call) {
        gate.stranger(call)
        const { agentName, email, publicKey } = call.json(SEND)
        call.subject = agentName
        assertNotBlocked(email)
        agents.assertCanRegister(agentName)
        call.charge([limits.mails, call.network], [limits.mailsToMailbox, mailboxOf(email)], [limits.mailsInAll, ''])
        const code = verifications.begin([agentName, publicKey ?? call.network], email)
        await store.committed()
        await mailer.send(verificationMail(email, agentName, code)).catch((error: unknown) => {
          call.cause = withoutSecrets(messageOf(error), code)
          throw new Refusal(
            500,
            'mail_failed',
            "The mail could not be sent. Check the address, or ask the relay's operator.",
          )
        })
        return OK
      },
    },
    {
      method: 'POST',
      path: '/verify/confirm',
      event: 'verify.confirm',
      answer(call) {
        gate.stranger(call)
        const { agentName, code, publicKey } = call.json(CONFIRM)
        call.subject = agentName
        verifications.confirm([agentName, publicKey ?? call.network], code)
        return OK
      },
    },
    {
      method: 'POST',
      path: '/registry/agents',
      event: 'registry.register',
      status: 201,
      answer(call): StatusChange {
        gate.stranger(call)
        const { name, publicKey, ownerEmail, endpoint } = call.json(REGISTER)
        call.subject = name
        call.charge([limits.registrations, call.network])
        assertNotBlocked(ownerEmail)
        agents.assertCanRegister(name)
        verifications.consume(
          [
            [name, publicKey],
            [name, call.network],
          ],
          ownerEmail,
        )
        const { status } = agents.add({
          ...{ name, publicKey, ownerEmail, endpoint: endpoint || null, source: call.network },
          ...{ status: 'pending', emailVerified: true, approvedBy: null },
        })
        return { ok: true, agent: { name, status } }
      },
    },
  ]
}
