import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { LevelDisk } from '../../../dist/store/level-disk.js'
import { DAY, MINUTE } from '../../../dist/wire/limits.js'
import { eventually, refusal } from '../../support/waiting.js'
import { heldClock, openCourier } from './couriers.js'
import { rawDatagram, RawPeer, rawProof } from './raw-peer.js'

const signatureOf = (bytes) => bytes.subarray(0, 64)

/** A courier whose clock is held, a member, and a sender on the member's allow list. */
async function scene(options) {
  const clock = heldClock()
  const courier = await openCourier({ clock, ...options })
  const [member, friend] = [await RawPeer.member(courier), await RawPeer.open(courier)]
  await member.ask(member.command(0x101, friend.publicKey), 0x201)
  return { clock, courier, member, friend }
}

describe('a courier', () => {
  it('admits a member by proof of work, and answers its heartbeat', async () => {
    const courier = await openCourier()
    const peer = await RawPeer.open(courier)
    await peer.isDropped(peer.command(0x100), 'not_member')
    await peer.isDropped(peer.command(0x106, randomBytes(63)), 'malformed')
    const application = peer.command(0x106, randomBytes(64))
    const challenge = await peer.ask(application, 0x406)
    assert.deepEqual(challenge.payload, signatureOf(application))
    assert.deepEqual(await peer.ask(application, 0x406), challenge)
    await peer.isDropped(
      peer.command(
        0x103,
        rawProof(peer.key, challenge, (bits) => bits === 3),
      ),
      'weak_proof',
    )
    const welcome = await peer.ask(
      peer.command(
        0x103,
        rawProof(peer.key, challenge, (bits) => bits === 4),
      ),
      0x206,
    )
    assert.equal(welcome.bytes.length, 208)
    const { bytes, sender, recipient } = await peer.ask(peer.command(0x100), 0x200)
    assert.deepEqual([bytes.length, sender, recipient], [144, courier.publicKey, peer.publicKey])
  })

  it('drops what is short, long, stale, forged or malformed in silence, and counts it', async () => {
    const { courier, member } = await scene()
    const forged = member.command(0x100)
    forged[5] ^= 1
    await member.isDropped(member.command(0x100).subarray(0, 143), 'short')
    await member.isDropped(member.mail(member, 'x'.repeat(365)), 'long')
    await member.isDropped(rawDatagram(member.key, member.now - 2 ** 19 - 1, courier.publicKey, 0x100), 'stale')
    await member.isDropped(forged, 'forged')
    for (const [command, length] of [
      [0x200, 0],
      [0x999, 0],
      [0x100, 1],
      [0x101, 33],
      [0x104, 352],
      [0x103, 127],
      [0x302, 63],
    ]) {
      await member.isDropped(member.command(command, randomBytes(length)), 'malformed')
    }
  })

  it('hands mail over byte for byte, one datagram for each 302', async () => {
    const { courier, member, friend } = await scene()
    const letters = ['one', 'x'.repeat(364)].map((text) => friend.mail(member, text))
    for (const letter of letters) assert.deepEqual((await friend.ask(letter, 0x202)).payload, signatureOf(letter))
    assert.deepEqual((await member.next(0x102)).bytes, letters[0])
    member.send(member.command(0x302, signatureOf(letters[1])))
    assert.deepEqual(await member.drain(), [])
    assert.deepEqual((await member.ask(member.command(0x100), 0x102)).bytes, letters[0])
    assert.deepEqual((await member.ask(member.command(0x302, signatureOf(letters[0])), 0x102)).bytes, letters[1])
    member.send(member.command(0x302, signatureOf(letters[1])))
    await member.ask(member.command(0x100), 0x200)
    assert.equal(courier.counts().queued, 0)
  })

  it('says 404 for a recipient that is no member', async () => {
    const { member, friend } = await scene()
    const letter = member.mail(friend, 'hello')
    assert.deepEqual((await member.ask(letter, 0x404)).payload, signatureOf(letter))
  })

  it("queues a guest's mail only after its proof", async () => {
    const { courier, member, friend: guest } = await scene()
    assert.deepEqual((await member.ask(member.command(0x104, guest.publicKey), 0x204)).payload, guest.publicKey)
    const letter = guest.mail(member, 'hello')
    const challenge = await guest.ask(letter, 0x402)
    assert.deepEqual(challenge.payload, signatureOf(letter))
    assert.deepEqual(await guest.ask(letter, 0x402), challenge)
    assert.equal(courier.counts().queued, 0)
    const proof = guest.command(0x103, rawProof(guest.key, challenge))
    assert.deepEqual((await guest.ask(proof, 0x202)).payload, signatureOf(letter))
    await guest.isDropped(proof, 'no_challenge')
    await guest.ask(letter, 0x202)
    assert.deepEqual((await member.next(0x102)).bytes, letter)
    assert.equal(courier.counts().queued, 1)
  })

  it('queues a repeated 102 once, even after its delivery and a restart', async () => {
    const { courier, member, friend } = await scene()
    const letter = friend.mail(member, 'once')
    for (let copy = 0; copy < 2; copy++) await friend.ask(letter, 0x202)
    await member.next(0x102)
    member.send(member.command(0x302, signatureOf(letter)))
    await member.ask(member.command(0x100), 0x200)
    await courier.restart()
    await friend.ask(letter, 0x202)
    await member.ask(member.command(0x100), 0x200)
  })

  it('says 202 only after the disk, and not at all if the write fails', async () => {
    let beforeWrite = () => {}
    const openDisk = async (folder) => {
      const disk = await LevelDisk.open(folder)
      const write = disk.write.bind(disk)
      return Object.assign(disk, { write: async (changes) => (await beforeWrite(), write(changes)) })
    }
    const { clock, courier, member, friend } = await scene({ openDisk })
    const gate = Promise.withResolvers()
    gate.promise.catch(() => {})
    beforeWrite = () => gate.promise
    const letter = friend.mail(member, 'hello')
    friend.send(letter)
    friend.send(letter)
    assert.deepEqual(await friend.drain(), [])
    gate.reject(new Error('ENOSPC'))
    await eventually(() => courier.counts().queued === 0)
    beforeWrite = () => {}
    await clock.pass(1000)
    await eventually(() => (friend.send(letter), courier.counts().accepted === 2))
    await friend.next(0x202)
    assert.equal(courier.counts().queued, 1)
  })

  it('neither accepts mail for a full queue nor evicts any', async () => {
    const { courier, member, friend } = await scene({ limits: { mailPerMember: 2, members: 1 } })
    const guest = await RawPeer.open(courier)
    const challenge = await guest.ask(guest.mail(member, 'late'), 0x402)
    const first = friend.mail(member, 'first')
    for (const letter of [first, friend.mail(member, 'second')]) await friend.ask(letter, 0x202)
    await friend.isDropped(friend.mail(member, 'third'), 'full')
    await guest.isDropped(guest.command(0x103, rawProof(guest.key, challenge)), 'full')
    await guest.isDropped(guest.command(0x106, randomBytes(64)), 'full')
    assert.deepEqual((await member.next(0x102)).bytes, first)
  })

  it('answers a 101 with the keys that fitted', async () => {
    const { member } = await scene({ limits: { allowedPerMember: 2 } })
    const keys = randomBytes(64)
    assert.deepEqual((await member.ask(member.command(0x101, keys), 0x201)).payload, keys.subarray(0, 32))
  })

  it('resends after 2, 4, 6 and 8 s, and then lets the member sleep until it speaks', async () => {
    const { clock, courier, member, friend } = await scene()
    await friend.ask(friend.mail(member, 'hello'), 0x202)
    await member.next(0x102)
    for (const waitMs of [2000, 4000, 6000, 8000]) {
      await clock.pass(waitMs - 1)
      assert.deepEqual(await member.drain(), [])
      await clock.pass(1)
      await member.next(0x102)
    }
    await clock.pass(MINUTE)
    await friend.ask(friend.mail(member, 'more'), 0x202)
    assert.deepEqual(await member.drain(), [])
    assert.equal(courier.counts().dormant, 1)
    await member.ask(member.command(0x101), 0x102)
    assert.equal(courier.counts().dormant, 0)
  })

  it('removes a member with its mail and its list after 30 days, unless it renews', async () => {
    const { clock, courier, member, friend } = await scene()
    const renewing = await RawPeer.member(courier)
    await friend.ask(friend.mail(member, 'never fetched'), 0x202)
    clock.jump(29 * DAY)
    const challenge = await renewing.ask(renewing.command(0x106, randomBytes(64)), 0x206)
    const next = await renewing.ask(renewing.command(0x103, rawProof(renewing.key, challenge)), 0x206)
    assert.notDeepEqual(next.payload, challenge.payload)
    const membersAfter = (span, count) => {
      clock.jump(span)
      return eventually(() => clock.pass(1000).then(() => courier.counts().members === count))
    }
    await membersAfter(DAY, 1)
    assert.equal(courier.counts().queued, 0)
    await friend.ask(friend.mail(member), 0x404)
    await renewing.ask(renewing.command(0x100), 0x200)
    await membersAfter(29 * DAY, 0)
    await RawPeer.member(courier, { key: member.key })
    await friend.ask(friend.mail(member), 0x402)
  })

  it('names a port that is taken, and a difficulty that is none', async () => {
    const { port } = await openCourier()
    await refusal(openCourier({ port }), 'ERR_LISTEN', /EADDRINUSE/)
    await refusal(openCourier({ difficulty: 33 }), 'ERR_CONFIG', /0 to 32/)
  })
})
