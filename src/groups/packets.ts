// What members send each other: the plaintexts of envelopes of the kind `group`. docs/groups.md describes them.
import { z } from 'zod'
import { MaepError } from '../wire/errors.js'
import { MAX_KEY_PACKAGE_CHARS, MAX_KEY_PACKAGES } from '../wire/hello.js'
import { MAX_IDS_PER_ANSWER, MAX_PLAINTEXT_BYTES } from '../wire/limits.js'
import { decodePayload } from '../wire/payload.js'
import { MAX_ADDS_PER_COMMIT, MAX_MEMBERS, MAX_NAME_CHARS } from './limits.js'

/** Earlier epochs that a charter names, by which two lines of epochs are told apart. */
export const MAX_PAST = 64
/** Hand-overs that a member can have missed and still check the owner's right. */
export const MAX_DEEDS = 32
export const MAX_DEPARTED = 64
/** Keeps every count exact, however often one is added to it. */
const MAX_COUNT = 2 ** 48

const id = z.string().regex(/^[\w-]{1,48}$/)
const epochId = z.string().regex(/^[\w-]{16}$/)
const peer = z.string().regex(/^12D3KooW[1-9A-HJ-NP-Za-km-z]{44}$/)
const count = z.int().min(0).max(MAX_COUNT)
const bytes = z.string().regex(/^[\w-]+$/)
const signature = bytes.length(86)
const keyPackage = bytes.max(MAX_KEY_PACKAGE_CHARS)
const details = z.string().max(512)
const places = z.array(z.string().max(512)).max(32)

const mark = z.strictObject({ epoch: count, id: epochId })
const position = z.object({ term: count, epoch: count, id: epochId })
const deed = z.strictObject({ term: count.min(1), epoch: count, id: epochId, from: peer, to: peer, sig: signature })

/** Without `by`, the member has made it itself. */
const warrant = z.strictObject({ by: peer.optional(), term: count, epoch: count, mac: epochId })
/** A `voucher` means nothing. A charter that has one is signed with it. */
const seat = z.strictObject({ peer, since: mark, voucher: epochId.optional(), warrant: warrant.optional() })
const deeds = z.array(deed).max(MAX_DEEDS)

const charter = z.strictObject({
  group: id,
  name: z.string().min(1).max(MAX_NAME_CHARS),
  term: count,
  epoch: count,
  id: epochId,
  owner: peer,
  members: z.array(seat).max(MAX_MEMBERS),
  past: z.array(mark).max(MAX_PAST),
  departed: z.array(z.strictObject({ peer, epoch: count, last: count })).max(MAX_DEPARTED),
  deeds,
  provisional: count.optional(),
  sig: signature,
})

const introduction = z.object({
  peer,
  node_uuid: z.string().regex(/^[\w-]{1,64}$/),
  issued_at: z.int(),
  addresses: places,
  mailboxes: places,
  routes: places,
  signed_prekey: z.object({ id: bytes.max(64), pub: bytes.max(64), expires_at: z.string().max(64), sig: signature }),
})
const peers = z.array(introduction).max(MAX_ADDS_PER_COMMIT)

const proposal = z.discriminatedUnion('action', [
  z.object({
    action: z.literal('add'),
    id,
    epoch: count,
    peer: introduction,
    warrant: warrant.optional(),
    key_package: keyPackage.optional(),
  }),
  z.object({ action: z.literal('remove'), id, peer, since: epochId, last: count.optional() }),
  z.object({ action: z.literal('renew'), id, key_package: keyPackage.optional() }),
])

const OUTCOMES = ['delivered', 'again', 'spent', 'unknown', 'refused'] as const

/** `at` is where the sender stands. */
const common = { group: id, at: position }

const packet = z.discriminatedUnion('type', [
  z.object({ type: z.literal('message'), ...common, id, n: count, mls: bytes }),
  z.object({
    type: z.literal('receipt'),
    ...common,
    at: position.optional(),
    outcome: z.enum(OUTCOMES),
    ids: z.array(id).max(MAX_IDS_PER_ANSWER),
    details: details.optional(),
  }),
  z.object({ type: z.literal('commit'), ...common, charter, mls: bytes, peers, welcome: bytes.optional() }),
  z.object({
    type: z.literal('welcome'),
    ...common,
    charter,
    mls: bytes.optional(),
    peers,
    by_operator: z.boolean().optional(),
  }),
  z.object({ type: z.literal('charter'), ...common, charter, forgotten: z.boolean().optional() }),
  z.object({ type: z.literal('peers'), ...common, peers, asked: z.boolean().optional() }),
  z.object({ type: z.literal('proposal'), ...common, proposal }),
  z.object({ type: z.literal('rejection'), ...common, id, details }),
  z.object({ type: z.literal('status'), ...common, warrant: warrant.optional(), answer: z.boolean().optional() }),
  z.object({ type: z.literal('recall'), ...common, charter, warrant: warrant.optional(), peers }),
  z.object({ type: z.literal('dissent'), group: id, line: position, deeds, peers, warrant: warrant.optional() }),
  z.object({ type: z.literal('dismissal'), group: id, of: epochId, deed: deed.optional() }),
  z.object({ type: z.literal('ask'), ...common, after: epochId.optional(), strangers: z.array(peer).max(MAX_MEMBERS) }),
  z.object({ type: z.literal('keys'), key_packages: z.array(keyPackage).max(MAX_KEY_PACKAGES) }),
])

/** What a hello carries to get a recall heard. The warrant is tied to one of `owners`. */
const knock = z.object({ group: id, warrant: warrant.optional(), owners: z.array(peer).max(2 * MAX_DEEDS + 1) })

/** An epoch. Its id follows from its secrets, so two epochs of one number are told apart. */
export type Mark = z.output<typeof mark>
/** `term` counts the hand-overs. A later term goes before any epoch of an earlier one. */
export type Position = z.output<typeof position>
export type Deed = z.output<typeof deed>
export type Warrant = z.output<typeof warrant>
export type Knock = z.output<typeof knock>
export type Charter = z.output<typeof charter>
export type Introduction = z.output<typeof introduction>
export type Proposal = z.output<typeof proposal>
export type Outcome = (typeof OUTCOMES)[number]
export type Packet = z.output<typeof packet>
export type GroupPacket = Exclude<Packet, { type: 'keys' }>
export type PacketOf<Type extends Packet['type']> = Extract<Packet, { type: Type }>

export function readPacket(value: unknown): Packet {
  const result = packet.safeParse(value)
  if (result.success) return result.data
  const [issue] = result.error.issues
  throw new MaepError('ERR_INVALID_PARAMS', `The group packet is malformed at "${issue?.path.join('.')}".`)
}

/** The porch has no refusals, so a frame that is no packet just gets no answer. */
export function packetFromPorch(frame: Uint8Array): Packet | undefined {
  try {
    return frame.length > MAX_PLAINTEXT_BYTES ? undefined : readPacket(decodePayload('group', frame).packet)
  } catch (error) {
    if (error instanceof MaepError) return undefined
    throw error
  }
}

export function readKnock(value: unknown): Knock | undefined {
  return knock.safeParse(value).data
}
