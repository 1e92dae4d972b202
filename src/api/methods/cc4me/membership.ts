import { z } from 'zod'
import type { Core } from '../../../node/core.js'
import { enrolledAdapters } from '../../../transports/adapter.js'
import { method } from '../../method.js'
import { nothing } from '../shapes.js'
import { enrolmentOf, keyFile, networkOf, username } from './common.js'

const url = z.string().trim().max(512)
const whereabouts = {
  endpoint: url.optional().describe('The URL at which contacts reach the inbox. By default that of `listen`.'),
  listen: url.optional().describe('HOST:PORT of the inbox. By default 127.0.0.1:3848, or any port with no endpoint.'),
}

const status = z.object({
  standing: z
    .enum(['unregistered', 'pending', 'active', 'revoked', 'unknown'])
    .describe('`unregistered` until the code is confirmed, and `unknown` until the relay has answered.'),
  username: z.string().optional().describe('This and the rest are absent before `cc4me.register`.'),
  relay: z.string().optional(),
  email: z.string().optional(),
  public_key: z.string().optional(),
  endpoint: z.string().optional(),
  listen: z.string().optional().describe('The URL of the inbox on this machine.'),
  lan: z.string().optional(),
  problem: z.string().optional().describe('Why the latest heartbeat failed.'),
})

async function statusOf(core: Core): Promise<z.output<typeof status>> {
  const { network, registration, inbox } = (await enrolmentOf(core)).member
  const { standing, username, relayUrl: relay, publicKey, endpoint, lan, problem } = network.status
  const email = registration.ownerEmail
  return { standing, username, relay, email, public_key: publicKey, endpoint, listen: inbox.url, lan, problem }
}

export const membershipMethods = {
  'cc4me.register': method({
    summary: 'Applies to a CC4Me relay for a name, which mails a code to the owner. The node starts an inbox.',
    params: z.strictObject({
      username,
      relay: url.overwrite((text) => text.replace(/\/+$/, '')),
      email: z.string().trim().max(254),
      ...whereabouts,
      key_file: keyFile.describe('The key of an agent that exists already, as PKCS8 in base64 or PEM.'),
    }),
    result: status,
    async run(core, { relay, email, key_file: keyFile, ...rest }) {
      await (await enrolmentOf(core)).register({ ...rest, relayUrl: relay, ownerEmail: email, keyFile })
      return statusOf(core)
    },
  }),

  'cc4me.confirm': method({
    summary: 'Completes the registration with the mailed code. An admin must then approve it.',
    params: z.strictObject({ code: z.string().max(32) }),
    result: status,
    async run(core, { code }) {
      const { network, registration } = (await enrolmentOf(core)).member
      await network.confirm(code, registration.ownerEmail)
      return statusOf(core)
    },
  }),

  'cc4me.status': method({
    summary: 'Sends a heartbeat, polls the relay, and tells where this node stands there.',
    params: nothing,
    result: status,
    async run(core) {
      if (!enrolledAdapters(core.store).get('cc4me')) return { standing: 'unregistered' as const }
      await (await networkOf(core)).sync()
      return statusOf(core)
    },
  }),

  'cc4me.move': method({
    summary: 'Changes the endpoint, or where the inbox listens.',
    params: z.strictObject(whereabouts),
    result: status,
    async run(core, params) {
      await (await enrolmentOf(core)).move(params)
      return statusOf(core)
    },
  }),

  'cc4me.leave': method({
    summary: 'Stops being an agent, and forgets the CC4Me contacts. Registering the same name again brings them back.',
    params: nothing,
    result: z.object({ username: z.string() }),
    run: async (core) => ({ username: (await (await enrolmentOf(core)).leave()).username }),
  }),
}
