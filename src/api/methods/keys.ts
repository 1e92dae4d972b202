import { isAbsolute } from 'node:path'
import { z } from 'zod'
import type { Core } from '../../node/core.js'
import { MaepError } from '../../wire/errors.js'
import { durably, method } from '../method.js'
import { nothing, time } from './shapes.js'

const keyStatus = z.object({
  signed_prekeys: z.array(
    z.object({ id: z.string(), state: z.enum(['current', 'grace']), created_at: time, until: time }),
  ),
  one_time_prekeys: z.object({ in_stock: z.int(), issued: z.int() }),
  sessions: z.int(),
  passphrase: z.boolean().describe('A passphrase protects the storage key.'),
  last_purged_at: time.optional().describe('No secret that was superseded before this is left in the database files.'),
})

async function status(core: Core): Promise<z.output<typeof keyStatus>> {
  return {
    ...(await core.prekeys.status()),
    sessions: await core.sessions.count(),
    passphrase: (await core.residence?.hasPassphrase()) ?? false,
    last_purged_at: core.purger.lastPurgedAt,
  }
}

export const keyMethods = {
  'keys.status': method({
    summary: 'Prekeys, sessions and how they are kept.',
    params: nothing,
    result: keyStatus,
    run: status,
  }),

  'keys.rotate': method({
    summary: 'Replaces the signed prekey now and tells every contact. The old one works through its grace period.',
    params: nothing,
    result: keyStatus,
    run: (core) => durably(core, () => core.prekeys.rotate()).then(() => status(core)),
  }),

  'keys.revoke': method({
    summary: 'Destroys one prekey or all, and ends every session. Contacts move to new keys by themselves.',
    params: z.strictObject({ id: z.string().trim().max(64).optional() }),
    result: keyStatus,
    async run(core, { id }) {
      if (id === undefined) await Promise.all([core.prekeys.revokeAll(), core.groups.revokeKeyPackages()])
      else core.prekeys.revoke(id)
      await core.sessions.dropAll()
      await core.purger.purge()
      return status(core)
    },
  }),

  'keys.purge': method({
    summary: 'Removes superseded secrets and acknowledged messages from the database files now.',
    params: nothing,
    result: keyStatus,
    run: (core) => core.purger.purge().then(() => status(core)),
  }),

  'backup.create': method({
    summary: 'Writes an encrypted copy of the whole node to a new file.',
    params: z.strictObject({
      path: z.string().refine(isAbsolute, 'expected an absolute path'),
      passphrase: z.string(),
    }),
    result: z.object({ path: z.string() }),
    async run({ residence, identity, audit, runtime }, { path, passphrase }) {
      if (!residence) throw new MaepError('ERR_NOT_FOUND', 'This node has no files to back up.')
      await residence.backUp(path, passphrase, identity.peerId)
      runtime.run(() => audit.record('backup.created'))
      return { path }
    },
  }),
}
