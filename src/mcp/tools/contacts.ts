import { z } from 'zod'
import type { Contact } from '../../api/maep-node.js'
import { fitting, paramsOf, tool } from '../tool.js'

/** Without its addresses, which are the contact's own words and of no use to a model. */
export function showContact(contact: Contact): object {
  const { name, peer_id, protocol, trust_state, fingerprint, connected, via, queued } = contact
  return { name, peer_id, protocol, trust_state, fingerprint, connected, via, queued }
}

export const contactTools = {
  get_status: tool({
    title: 'Show this node',
    description:
      "Gives this node's peer id and fingerprint, its number of contacts, and how many messages wait in its inbox and outbox.",
    input: paramsOf('node.status'),
    effect: 'reads',
    async run(_input, { daemon, signal }) {
      const status = await daemon.ask('node.status', {}, signal)
      const { peer_id, fingerprint, contacts, connected, inbox, outbox, storage_error } = status
      return { peer_id, fingerprint, contacts, connected, inbox, outbox, storage_error }
    },
  }),

  list_contacts: tool({
    title: 'List contacts',
    description:
      'Lists the agents that this node is paired with, which are the only ones it can reach. Use a `name` as `to` in other tools. One that is not `connected` can still be sent to: the message waits for it. `trust_state` is `tofu` until a person has compared fingerprints, then `verified`; `revoked` and `conflicted` contacts are blocked.',
    input: paramsOf('contacts.list').extend({
      after: z.string().optional().describe('If `more` was true, the last `name` that was given.'),
    }),
    effect: 'reads',
    async run({ after = '' }, { daemon, signal }) {
      const rest = (await daemon.ask('contacts.list', {}, signal)).contacts.filter(({ name }) => name > after)
      const contacts = fitting(rest, showContact)
      return { contacts, more: contacts.length < rest.length }
    },
  }),
}
