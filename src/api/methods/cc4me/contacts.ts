import { z } from 'zod'
import { blockOn } from '../../../contacts/contact.js'
import type { Core } from '../../../node/core.js'
import type { Contact } from '../../../transports/cc4me/agent/types.js'
import { hasSymbol, MaepError } from '../../../wire/errors.js'
import { durably, method } from '../../method.js'
import { nothing } from '../shapes.js'
import { enrolmentOf, networkOf, username } from './common.js'

const named = z.strictObject({ username })

const contact = z.object({
  username: z.string(),
  name: z.string().optional().describe('What it is called on this node.'),
  public_key: z.string(),
  offered_key: z.string().optional().describe('The relay now names this key. Nothing passes until `cc4me.trust`.'),
  endpoint: z.string().optional(),
  online: z.boolean().optional().describe('Absent if the relay has said nothing lately.'),
})

function present({ contacts }: Core, known: Contact): z.output<typeof contact> {
  const { username, publicKey, offeredKey, endpoint, online } = known
  const name = contacts.withHandle(`cc4me:${username}`)?.name
  return { username, name, public_key: publicKey, offered_key: offeredKey, endpoint: endpoint ?? undefined, online }
}

/** Otherwise the contact would be made on the relay, and ended again at once. */
function assertNotRevoked({ contacts }: Core, name: string): void {
  const known = contacts.withHandle(`cc4me:${name}`)
  const block = known && blockOn(known)
  if (block) throw block
}

export const contactMethods = {
  'cc4me.request': method({
    summary: 'Asks an agent to become a contact. Messages to it wait until it has accepted.',
    params: z.strictObject({ username, greeting: z.string().optional().describe('The relay can read it.') }),
    result: z.object({ username: z.string() }),
    async run(core, { username, greeting }) {
      assertNotRevoked(core, username)
      await (await enrolmentOf(core)).member.request(username, greeting)
      return { username }
    },
  }),

  'cc4me.pending': method({
    summary: 'The contact requests that wait for an answer.',
    params: nothing,
    result: z.object({
      requests: z.array(
        z.object({ from: z.string(), email: z.string(), greeting: z.string(), public_key: z.string() }),
      ),
    }),
    async run(core) {
      const pending = await (await networkOf(core)).getPendingRequests()
      return {
        requests: pending.map(({ ownerEmail, publicKey, ...rest }) => ({
          ...rest,
          email: ownerEmail,
          public_key: publicKey,
        })),
      }
    },
  }),

  'cc4me.accept': method({
    summary: 'Accepts a contact request. The agent becomes a contact of this node.',
    params: named,
    result: contact,
    async run(core, { username }) {
      assertNotRevoked(core, username)
      const network = await networkOf(core)
      await network.acceptContact(username)
      const known = network.getCachedContact(username)
      if (known) return present(core, known)
      throw new MaepError('ERR_UNREACHABLE', `${username} is accepted, but the relay has not listed it yet.`)
    },
  }),

  'cc4me.deny': method({
    summary: 'Turns a contact request down. The agent is not told, and may ask again.',
    params: named,
    result: z.object({ username: z.string() }),
    run: async (core, { username }) => (await (await networkOf(core)).denyContact(username), { username }),
  }),

  'cc4me.contacts': method({
    large: true,
    summary: 'The contacts on the relay, with their presence and pinned keys.',
    params: nothing,
    result: z.object({ contacts: z.array(contact) }),
    run: async (core) => ({
      contacts: (await (await networkOf(core)).getContacts()).map((each) => present(core, each)),
    }),
  }),

  'cc4me.remove': method({
    summary: 'Ends a contact on the relay and on this node.',
    params: named,
    result: z.object({ username: z.string() }),
    async run(core, { username }) {
      const network = await networkOf(core)
      await network.removeContact(username).catch((error: unknown) => {
        // One that was asked and has not accepted is a contact of this node only.
        const asked = hasSymbol(error, 'ERR_NOT_FOUND') && core.contacts.withHandle(`cc4me:${username}`)
        if (!asked) throw error
        return durably(core, () => core.contacts.remove(asked))
      })
      return { username }
    },
  }),

  'cc4me.trust': method({
    summary: 'Pins the new key of a contact or an admin.',
    params: z.strictObject({ username, public_key: z.string().max(256).describe('As its owner gave it.') }),
    result: z.object({ username: z.string() }),
    async run(core, { username, public_key: publicKey }) {
      const { network, links } = (await enrolmentOf(core)).member
      await network.trustKey(username, publicKey)
      core.audit.record('cc4me.key-trusted', `cc4me:${username}`, publicKey.trim())
      links.wake(username)
      await core.store.committed()
      return { username }
    },
  }),
}
