import { z } from 'zod'
import { MaepError } from '../../../wire/errors.js'
import { isPeerName, RESERVED_NAME } from '../protocol/names.js'
import type { AdminKey } from '../protocol/routes.js'
import { email, endpoint, parseFields, publicKey } from './fields.js'
import type { RecordOptions } from './options.js'
import { openRecords, type Records } from './records/records.js'
import { Refusal } from './refusal.js'

const ADMIN = z.object({ name: z.string(), key: publicKey })
const IMPORT = z.object({
  agents: z.array(
    z.object({
      name: z
        .string()
        .refine((name) => isPeerName(name) && name !== RESERVED_NAME, 'It is not a name that a route can hold.'),
      publicKey,
      status: z.enum(['pending', 'active', 'revoked']).default('active'),
      ownerEmail: email.nullish(),
      endpoint,
    }),
  ),
})

export interface ImportResult {
  imported: number
  /** They were there already, with the same key. */
  unchanged: number
}

/** What only the owner of the relay's machine can do. No HTTP route leads here. */
export class Operator {
  constructor(private readonly records: Records) {}

  admins(): AdminKey[] {
    return this.records.admins.list()
  }

  /** The agent must have registered. This approves it, or replaces its admin key if it has one. */
  addAdmin(name: string, adminPublicKey: string): Promise<AdminKey> {
    return this.change('operator.add_admin', name, () => {
      const { key } = parseFields(ADMIN, { name, key: adminPublicKey })
      if (this.records.agents.find(name)) return this.records.admins.add(name, key)
      throw new MaepError('ERR_NOT_FOUND', `No agent named ${JSON.stringify(name)} has registered. It does that first.`)
    })
  }

  /** It stays an agent. */
  removeAdmin(name: string): Promise<void> {
    return this.change('operator.remove_admin', name, () => {
      if (!this.records.admins.remove(name))
        throw new MaepError('ERR_NOT_FOUND', `${JSON.stringify(name)} is no admin.`)
    })
  }

  /** Takes over another relay's directory, whose v1 agents cannot register here. It takes all of them or none. */
  importAgents(directory: unknown): Promise<ImportResult> {
    const { agents } = this.records
    return this.change('operator.import', undefined, () => {
      const listed = parseFields(IMPORT, { agents: directory }).agents
      const fresh = new Map<string, (typeof listed)[number]>()
      for (const entry of listed) {
        const known = agents.find(entry.name) ?? fresh.get(entry.name)
        if (!known) fresh.set(entry.name, entry)
        else if (known.publicKey !== entry.publicKey) {
          throw new Refusal(409, 'name_taken', `The name ${entry.name} is taken by another key.`)
        }
      }
      if (fresh.size > agents.room) throw new Refusal(507, 'full', `The relay has room for ${agents.room} more agents.`)
      for (const { ownerEmail = null, endpoint, ...entry } of fresh.values()) {
        agents.add({
          ...entry,
          ownerEmail,
          endpoint: endpoint || null,
          emailVerified: false,
          source: null,
          approvedBy: null,
        })
      }
      return { imported: fresh.size, unchanged: listed.length - fresh.size }
    })
  }

  private async change<Result>(event: string, subject: string | undefined, work: () => Result): Promise<Result> {
    try {
      const result = work()
      await this.records.store.committed()
      this.records.runtime.log.info({ event, subject }, 'the operator made a change')
      return result
    } catch (error) {
      throw error instanceof Refusal
        ? new MaepError('ERR_INVALID_PARAMS', `${error.message} Nothing was changed.`)
        : error
    }
  }
}

/** For a relay that is not running. */
export async function withOperator<Result>(
  options: RecordOptions,
  work: (operator: Operator) => Result | Promise<Result>,
): Promise<Result> {
  const records = await openRecords(options)
  try {
    return await work(new Operator(records))
  } finally {
    await records.close()
  }
}
