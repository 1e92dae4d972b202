import { join } from 'node:path'
import { z } from 'zod'
import type { Core } from '../../../node/core.js'
import type { Admin } from '../../../transports/cc4me/agent/admin.js'
import { method } from '../../method.js'
import { nothing, time } from '../shapes.js'
import { keyFile, networkOf, username } from './common.js'

const ADMIN_KEY_FILE = 'cc4me-admin.key'

const adminKeyFile = keyFile.describe(`The admin key. By default ${ADMIN_KEY_FILE} in the home.`)
const payload = z.record(z.string(), z.unknown())

function adminKeyPath({ residence }: Core, given: string | undefined): string {
  return given ?? join(residence?.home ?? '', ADMIN_KEY_FILE)
}

async function adminOf(core: Core, given: string | undefined): Promise<Admin> {
  const network = await networkOf(core)
  const { readAdminKey } = await import('../../../transports/cc4me/adapter/key-files.js')
  return network.asAdmin(await readAdminKey(adminKeyPath(core, given)))
}

export const adminMethods = {
  'cc4me.broadcasts': method({
    large: true,
    summary: "The admins' recent broadcasts whose signatures verify, oldest first.",
    params: nothing,
    result: z.object({
      broadcasts: z.array(
        z.object({ id: z.string(), type: z.string(), sender: z.string(), payload, created_at: time }),
      ),
      untrusted_admins: z.array(z.string()).describe('Their keys are new. What they sign waits for `cc4me.trust`.'),
    }),
    async run(core) {
      const network = await networkOf(core)
      const broadcasts = await network.getBroadcasts()
      return {
        broadcasts: broadcasts.map(({ createdAt, verified, ...rest }) => ({ ...rest, created_at: createdAt })),
        untrusted_admins: network.status.untrustedAdmins,
      }
    },
  }),

  'cc4me.admin.key': method({
    summary: "Makes an admin key unless the file has one, and gives its public half for the relay's operator.",
    params: z.strictObject({ key_file: adminKeyFile }),
    result: z.object({ public_key: z.string(), key_file: z.string() }),
    async run(core, { key_file: given }) {
      const { ensureAdminKey } = await import('../../../transports/cc4me/adapter/key-files.js')
      const path = adminKeyPath(core, given)
      return { public_key: (await ensureAdminKey(path)).publicKey.text, key_file: path }
    },
  }),

  'cc4me.admin.pending': method({
    large: true,
    summary: 'The registrations that wait for an admin, each with the review checklist.',
    params: z.strictObject({ key_file: adminKeyFile }),
    result: z.object({
      agents: z.array(
        z.object({
          username: z.string(),
          email: z.string(),
          endpoint: z.string().optional(),
          created_at: time,
          checklist: z.array(
            z.object({
              check: z.string(),
              passed: z.boolean().nullable().describe('Null where only a person can tell.'),
              detail: z.string(),
            }),
          ),
        }),
      ),
    }),
    async run(core, { key_file: given }) {
      const pending = await (await adminOf(core, given)).getPendingAgents()
      return {
        agents: pending.map(({ name, ownerEmail, endpoint, createdAt, checklist }) => ({
          username: name,
          email: ownerEmail,
          endpoint: endpoint ?? undefined,
          created_at: createdAt,
          checklist,
        })),
      }
    },
  }),

  'cc4me.admin.approve': method({
    summary: 'Lets a pending agent onto the network.',
    params: z.strictObject({ username, key_file: adminKeyFile }),
    result: z.object({ username: z.string() }),
    async run(core, { username, key_file: given }) {
      await (await adminOf(core, given)).approveAgent(username)
      return { username }
    },
  }),

  'cc4me.admin.revoke': method({
    summary: 'Shuts an agent out for good, and tells the network in a signed broadcast.',
    params: z.strictObject({ username, reason: z.string().max(500).optional(), key_file: adminKeyFile }),
    result: z.object({ username: z.string() }),
    async run(core, { username, reason, key_file: given }) {
      await (await adminOf(core, given)).revokeAgent(username, reason)
      return { username }
    },
  }),

  'cc4me.admin.broadcast': method({
    summary: 'Signs a broadcast to every agent. It is not encrypted.',
    params: z.strictObject({
      type: z.enum(['security-alert', 'maintenance', 'update', 'announcement']),
      payload,
      key_file: adminKeyFile,
    }),
    result: z.object({ id: z.string() }),
    async run(core, { type, payload, key_file: given }) {
      return { id: (await (await adminOf(core, given)).broadcast(type, payload)).broadcastId }
    },
  }),
}
