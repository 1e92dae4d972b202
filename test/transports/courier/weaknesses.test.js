import assert from 'node:assert/strict'
import { createHash, randomBytes } from 'node:crypto'
import { ed25519 } from '@noble/curves/ed25519.js'
import { bytesToNumberLE, numberToBytesLE } from '@noble/curves/utils.js'
import { MINUTE } from '../../../dist/wire/limits.js'
import { heldClock, openClient, openCourier } from './couriers.js'
import { RawPeer, rawProof } from './raw-peer.js'

const { Fn, BASE } = ed25519.Point

/** A valid Ed25519 signer that uses one nonce, whose R has four zero bits, for everything. */
function withOneNonce({ seed, publicKey }) {
  let nonce = 1n
  while (BASE.multiply(nonce).toBytes()[0] >= 0x10) nonce++
  const r = BASE.multiply(nonce).toBytes()
  const { scalar } = ed25519.utils.getExtendedPublicKey(seed)
  return {
    sign(message) {
      const hash = bytesToNumberLE(createHash('sha512').update(r).update(publicKey).update(message).digest())
      return Buffer.concat([r, numberToBytesLE(Fn.create(nonce + hash * scalar), 32)])
    },
  }
}

async function scene(limits) {
  const clock = heldClock()
  const courier = await openCourier({ clock, limits })
  return { clock, courier, member: await RawPeer.member(courier), guest: await RawPeer.open(courier) }
}

describe("a courier's guards", () => {
  it('refuse a second proof with the same R, under another key and after a restart', async () => {
    const { courier, member, guest } = await scene()
    const prove = async (peer) =>
      peer.command(0x103, rawProof(withOneNonce(peer.key), await peer.ask(peer.mail(member), 0x402)))
    await guest.ask(await prove(guest), 0x202)
    await guest.isDropped(await prove(guest), 'reused_proof')
    const other = await RawPeer.open(await courier.restart())
    await other.isDropped(await prove(other), 'reused_proof')
  })

  it("refuse a proof that signs something else, answers another's challenge, or comes late", async () => {
    const { clock, member, guest } = await scene()
    const challenge = await guest.ask(guest.mail(member), 0x402)
    const proof = rawProof(guest.key, challenge)
    await guest.isDropped(guest.command(0x103, Buffer.concat([proof, Buffer.of(0)])), 'bad_proof')
    await member.isDropped(member.command(0x103, rawProof(member.key, challenge)), 'no_challenge')
    clock.jump(2 ** 19 + 1)
    await guest.isDropped(guest.command(0x103, proof), 'no_challenge')
  })

  it('let no replay move a member, even after a restart, while a new datagram does', async () => {
    const { courier, member, guest } = await scene()
    await member.ask(member.command(0x101, Buffer.concat([guest.publicKey, member.publicKey])), 0x201)
    const heartbeat = member.command(0x100)
    await member.ask(heartbeat, 0x200)
    await guest.isDropped(heartbeat, 'replayed')
    guest.courier = await courier.restart()
    await guest.isDropped(heartbeat, 'replayed')
    // What the member sent to somebody at another courier is newer than anything that this one has seen.
    await guest.ask(member.mail({ publicKey: randomBytes(32) }), 0x404)
    await guest.ask(guest.mail(member), 0x202)
    await member.next(0x102)
    assert.deepEqual(await guest.drain(), [])
    const elsewhere = await RawPeer.open(guest.courier)
    await elsewhere.ask(member.command(0x302, randomBytes(64)), 0x102)
  })

  it('let no replayed 101 undo a 104', async () => {
    const { member, guest } = await scene()
    const allow = member.command(0x101, guest.publicKey)
    for (let copy = 0; copy < 2; copy++) await member.ask(allow, 0x201)
    await member.ask(member.command(0x104, guest.publicKey), 0x204)
    await member.isDropped(allow, 'replayed')
    await guest.ask(guest.mail(member), 0x402)
  })

  it('ration replies that are larger than their requests, by address', async () => {
    const { clock, courier, member, guest } = await scene({ largeReplyBurst: 5, largeReplyRefillMs: 1000 })
    const repliesTo20 = (peer) => {
      for (let count = 0; count < 20; count++) peer.send(peer.mail(guest))
      return peer.drain().then(({ length }) => length)
    }
    assert.equal(await repliesTo20(guest), 5)
    assert.equal(await repliesTo20(await RawPeer.open(courier)), 0)
    assert.equal(courier.counts().withheld, 35)
    await member.ask(member.command(0x100), 0x200)
    clock.jump(2000)
    assert.equal(await repliesTo20(guest), 2)
  })

  it('ration the copies of queued mail that heartbeats draw', async () => {
    const { member, guest } = await scene({ largeReplyBurst: 3 })
    await member.ask(member.command(0x101, guest.publicKey), 0x201)
    await guest.ask(guest.mail(member, 'x'.repeat(364)), 0x202)
    await member.next(0x102)
    for (let count = 0; count < 20; count++) member.send(member.command(0x100))
    assert.equal((await member.drain()).length, 3)
  })

  for (const limit of ['challenges', 'challengesPerSource']) {
    it(`hold no more guest mail than the limit of ${limit}, and let it expire`, async () => {
      const { clock, courier, member, guest } = await scene({ [limit]: 4 })
      const challenges = []
      for (let count = 0; count < 10; count++) challenges.push(await guest.ask(guest.mail(member), 0x402))
      assert.equal(courier.counts().challenges, 4)
      await guest.isDropped(guest.command(0x103, rawProof(guest.key, challenges[5])), 'no_challenge')
      await guest.ask(guest.command(0x103, rawProof(guest.key, challenges[6])), 0x202)
      clock.jump(2 ** 19)
      await clock.pass(MINUTE)
      assert.equal(courier.counts().challenges, 0)
    })
  }

  it('obey no command that names another courier', async () => {
    const { member } = await scene()
    for (const [command, length] of [
      [0x100, 0],
      [0x101, 32],
      [0x103, 128],
      [0x104, 32],
      [0x106, 64],
      [0x302, 64],
    ]) {
      await member.isDropped(member.make(randomBytes(32), command, randomBytes(length)), 'misaddressed')
    }
  })
})

describe('a courier with members that never fetch', () => {
  it('keeps room for the mail of the others', async () => {
    const { url } = await openCourier({ limits: { mailPerMember: 4, mail: 8, members: 4 } })
    const [first, second] = [
      openClient(url, { onMessage: undefined }),
      openClient(url, { onMessage: undefined, timeoutMs: 1500 }),
    ]
    for (const hoarder of [first, second]) {
      await hoarder.join()
      await hoarder.allow([hoarder.publicKey])
    }
    for (let count = 0; count < 4; count++) await first.send(first.publicKey, `hoarded ${count}`)
    await second.send(second.publicKey, 'its own share')
    await assert.rejects(second.send(second.publicKey, 'the share of another'))

    const [sender, member] = [openClient(url), openClient(url)]
    await member.join()
    await member.allow([sender.publicKey])
    await assert.doesNotReject(sender.send(member.publicKey, 'hello'))
  })
})
