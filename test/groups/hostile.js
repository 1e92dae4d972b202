// What a test needs to make a node of a simulated circle break the rules.
import { peerIdOf } from '../../dist/contacts/peer-id.js'
import { IdentityKey } from '../../dist/crypto/identity-key.js'
import { secureRandom } from '../../dist/crypto/random.js'
import { nextCharter } from '../../dist/groups/charter.js'
import { encodePacket, packetIn } from '../../dist/groups/post.js'
import { toBase64url } from '../../dist/wire/base64url.js'
import { MaepError } from '../../dist/wire/errors.js'
import { signingInput } from '../../dist/wire/jcs.js'

export function engineOf({ core }) {
  return core.groups.loaded.parts
}

export function charterOf(machine, id) {
  return engineOf(machine).register.get(id).charter
}

/** Queues a packet in a real session, whatever the sender's groups would say. */
export function inject(from, to, packet, ttlSec = 3600) {
  from.core.delivery.send({ to: to.peerId, kind: 'group', lane: 'group', ttlSec, plaintext: encodePacket(packet) })
}

/** The node goes on acknowledging group packets, and only collects them in the array. */
export function eavesdrop({ core }) {
  const packets = []
  core.delivery.consume('group', ({ payload }) => packets.push(payload.packet))
  return packets
}

/** The node acknowledges no group packet, so that they pile up at their sender. */
export function stopAcknowledging({ core }) {
  core.delivery.consume('group', () => {
    throw new MaepError('ERR_RATE_LIMITED', 'Not now.')
  })
}

export function signedBy({ core }, charter) {
  const sig = core.identity.key.sign(signingInput('maep-group-charter-v1', charter, ['sig']))
  return { ...charter, sig: toBase64url(sig) }
}

/** A charter that no commit goes with. */
export function decree(owner, before, change = {}) {
  return nextCharter(before, owner.world.dice.bytes(12).toString('base64url'), change, owner.core.identity)
}

export function proclaim(from, to, charter) {
  inject(from, to, packetIn(charter, { type: 'charter', charter }))
}

export function madeUpSeats({ dice }, length) {
  return Array.from({ length }, () => ({ peer: peerIdOf(dice.bytes(32)) }))
}

/** A message that is properly encrypted in the sender's latest epoch, under any number. */
export async function messageBy(circle, sender, n, body) {
  const charter = charterOf(sender, circle.id)
  const id = sender.core.runtime.newId()
  const content = Buffer.from(JSON.stringify({ body }))
  const sealed = await circle.run(engineOf(sender).mls.seal(circle.id, charter.id, content, `${id} ${n}`))
  sealed.keep()
  return packetIn(charter, { type: 'message', id, n, mls: sealed.mls })
}

export function rowsOf({ drive }, table) {
  return drive.keys.filter((key) => key.startsWith(`${table}/`, 2))
}

export function newIdentity() {
  const key = new IdentityKey(secureRandom(32))
  return { key, peerId: peerIdOf(key.publicKey) }
}
