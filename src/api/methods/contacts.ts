import { z } from 'zod'
import type { Reachability, SignedCard } from '../../contacts/card.js'
import { identityKeyOf, schemeOf, type AnyContact } from '../../contacts/contact.js'
import { decodeInviteToken } from '../../contacts/invite-token.js'
import { readPastedCard } from '../../contacts/pasted-card.js'
import { fingerprintOf, nodeIdOf } from '../../contacts/peer-id.js'
import { otherProtocolOf } from '../../delivery/native-mail.js'
import { queueName } from '../../delivery/outgoing.js'
import type { Core } from '../../node/core.js'
import { hasSymbol, MaepError } from '../../wire/errors.js'
import { formatTime } from '../../wire/fields.js'
import { durably, method } from '../method.js'
import { name, nothing, peer, time, ttlSec } from './shapes.js'

const contact = z.object({
  peer_id: z.string(),
  protocol: z
    .string()
    .describe(
      '`maep`, `maep-v1`, or the scheme of a contact that was added by URL. That has no card, nor what comes of one.',
    ),
  node_id: z.string().optional(),
  node_uuid: z.string().optional(),
  name: z.string(),
  trust_state: z.enum(['tofu', 'verified', 'conflicted', 'revoked']),
  fingerprint: z.string().optional(),
  addresses: z.array(z.string()).describe('Multiaddrs, and then URLs of adapters.'),
  added_at: time,
  card_issued_at: time.optional(),
  connected: z.boolean(),
  via: z.string().optional().describe('The transport in use, if there is one.'),
  clock_offset_ms: z.int().optional().describe('How far its clock was ahead of ours at hello.'),
  session_id: z.string().optional().describe('The ratchet session in which we write.'),
  queued: z.int().describe('Messages that wait for it.'),
})

const card = z.looseObject({ payload: z.looseObject({}), sig_alg: z.string(), sig_format: z.string(), sig: z.string() })

function present(core: Core, known: AnyContact): z.output<typeof contact> {
  const { peerId } = known
  const channel = core.delivery.channelTo(peerId)
  const common = {
    peer_id: peerId,
    name: known.name,
    trust_state: known.trust,
    added_at: formatTime(known.addedAt),
    connected: channel !== undefined,
    queued: core.outbox.queues.span(queueName(peerId, 'mail')).count,
    protocol: otherProtocolOf(known) ?? 'maep',
  }
  if ('url' in known) return { ...common, addresses: [known.url] }
  const { card } = known
  return {
    ...common,
    node_id: nodeIdOf(peerId),
    node_uuid: card.nodeUuid,
    fingerprint: fingerprintOf(identityKeyOf(known)),
    addresses: [...card.addresses, ...(card.routes ?? [])],
    card_issued_at: formatTime(card.issuedAt),
    via: channel?.via,
    clock_offset_ms: channel?.terms.clockOffsetMs,
    session_id: core.sessions.activeId(peerId),
  }
}

/** Pairing needs a hello, which cannot go by way of a third party's store. */
function waysToMeet({ ownCard, transports }: Core): Reachability {
  const { addresses, routes } = ownCard.reachability
  const stored = transports.flatMap(({ storeAndForward, schemes = [] }) => (storeAndForward ? schemes : []))
  return { addresses, routes: routes?.filter((route) => !stored.includes(schemeOf(route))) }
}

async function change(
  core: Core,
  who: string,
  edit: (known: AnyContact) => AnyContact,
): Promise<z.output<typeof contact>> {
  return present(core, await durably(core, () => edit(core.contacts.resolve(who))))
}

export const contactMethods = {
  'invite.create': method({
    summary: 'Makes a single-use token. Whoever joins with it becomes a contact, and this node becomes theirs.',
    params: z.strictObject({ name: name.optional(), ttl_sec: ttlSec.optional().describe('By default a day.') }),
    result: z.object({ token: z.string(), expires_at: time }),
    async run(core, { name, ttl_sec: ttlSec }) {
      const { token, expiresAt } = await durably(core, () => core.invites.create(waysToMeet(core), { name, ttlSec }))
      return { token, expires_at: formatTime(expiresAt) }
    },
  }),

  'invite.accept': method({
    summary: 'Redeems an invite. The inviter must be running.',
    params: z.strictObject({ token: z.string(), name: name.optional() }),
    result: contact,
    async run(core, params) {
      const token = decodeInviteToken(params.token)
      try {
        return present(core, await core.delivery.join(token, params.name))
      } catch (error) {
        // The inviter's clock decides. Ours is only worth quoting when the inviter cannot be asked.
        if (!hasSymbol(error, 'ERR_UNREACHABLE') || token.expiresAt > core.runtime.now()) throw error
        throw new MaepError(
          'ERR_INVITE_INVALID',
          `The invite expired at ${formatTime(token.expiresAt)}. Ask for a new one.`,
        )
      }
    },
  }),

  'card.export': method({
    summary: "This node's signed card. Each has a one-time prekey of its own, unless it is public.",
    params: z.strictObject({ public: z.boolean().optional() }),
    result: card as unknown as z.ZodType<SignedCard>,
    run: (core, params) => durably(core, () => (params.public ? core.ownCard.public() : core.ownCard.fresh())),
  }),

  'contacts.import': method({
    summary: "Adds a card's owner as a contact, or updates it. The owner must import this node's card too.",
    params: z.strictObject({ card: z.unknown().describe('The card, or its JSON text.'), name: name.optional() }),
    result: contact,
    async run(core, { card, name }) {
      return present(
        core,
        await durably(core, () => core.contacts.import(readPastedCard(card, core.runtime.now()), { name })),
      )
    },
  }),

  'contacts.add': method({
    summary: "Adds a peer that speaks only an adapter's protocol.",
    params: z.strictObject({
      url: z.string().trim().max(512),
      name,
      secret_base64: z
        .base64()
        .max(8192)
        .optional()
        .describe('The secret that the two of you share, if the protocol has one.'),
    }),
    result: contact,
    async run(core, { url, name, secret_base64: encoded }) {
      const secret = encoded === undefined ? undefined : Buffer.from(encoded, 'base64')
      core.contacts.assertNameFree(name, core.contacts.withHandle(url)?.peerId)
      const checked = await core.nativeMail.adapterFor(url).native.check(url, secret)
      return present(core, await durably(core, () => core.contacts.addNative(checked, name, secret)))
    },
  }),

  'contacts.list': method({
    large: true,
    summary: 'Every contact, by name.',
    params: nothing,
    result: z.object({ contacts: z.array(contact) }),
    async run(core) {
      const contacts = []
      for await (const known of core.contacts.all()) contacts.push(present(core, known))
      for await (const known of core.contacts.natives()) contacts.push(present(core, known))
      return { contacts: contacts.sort((a, b) => (a.name < b.name ? -1 : 1)) }
    },
  }),

  'contacts.show': method({
    summary: 'One contact.',
    params: z.strictObject({ peer }),
    result: contact,
    run: (core, params) => present(core, core.contacts.resolve(params.peer)),
  }),

  'contacts.rename': method({
    summary: 'Gives a contact another name on this node.',
    params: z.strictObject({ peer, name }),
    result: contact,
    run: (core, params) => change(core, params.peer, (known) => core.contacts.rename(known, params.name)),
  }),

  'contacts.verify': method({
    summary: 'Marks a contact as verified, which also settles a conflict.',
    params: z.strictObject({
      peer,
      fingerprint: z.string().max(256).optional().describe('As its owner gave it. It must match.'),
    }),
    result: contact,
    run: (core, params) => change(core, params.peer, (known) => core.contacts.verify(known, params.fingerprint)),
  }),

  'contacts.revoke': method({
    summary: 'Blocks a contact at once and fails what is queued for it.',
    params: z.strictObject({ peer }),
    result: contact,
    run: (core, params) => change(core, params.peer, (known) => core.contacts.revoke(known)),
  }),

  'contacts.remove': method({
    summary: 'Forgets a contact, its sessions and its rights. Its messages stay in the inbox.',
    params: z.strictObject({ peer }),
    result: z.object({ peer_id: z.string(), name: z.string() }),
    run: (core, params) =>
      durably(core, () => {
        const known = core.contacts.resolve(params.peer)
        core.contacts.remove(known)
        return { peer_id: known.peerId, name: known.name }
      }),
  }),

  'audit.list': method({
    large: true,
    summary: 'The latest changes of trust and keys, and security alerts, oldest first.',
    params: z.strictObject({ limit: z.int().min(1).max(1000).default(100) }),
    result: z.object({
      entries: z.array(
        z.object({
          seq: z.int(),
          at: time,
          action: z.string(),
          peer_id: z.string().optional(),
          details: z.string().optional(),
          alert: z.literal(true).optional(),
        }),
      ),
    }),
    run: async (core, { limit }) => ({ entries: await core.audit.list(limit) }),
  }),
}
