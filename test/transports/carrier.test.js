import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { secureRandom } from '../../dist/crypto/random.js'
import { IdentityKey } from '../../dist/crypto/identity-key.js'
import { MAX_STRANGERS } from '../../dist/transports/carrier/carrier.js'
import { answerOpening, Opening } from '../../dist/transports/carrier/handshake.js'
import { deliver, exchangeCards, inboxOf, startNode } from '../support/nodes.js'
import { eventually, refusal } from '../support/waiting.js'
import { MemoryNetwork } from './memory-network.js'

const nodeOn = (network, place, pipes) => startNode({ listen: [], transports: [network.adapter(place, pipes)] })

async function pairOn(network, alicePipes) {
  const [alice, bob] = await Promise.all([nodeOn(network, 'alice', alicePipes), nodeOn(network, 'bob')])
  await exchangeCards(alice, bob)
  return { alice, bob }
}

/** A pipe with no node behind it. */
function bare(network, route) {
  const end = { received: [], isClosed: false }
  const sink = { receive: (packet) => void end.received.push(packet), closed: () => (end.isClosed = true) }
  return Object.assign(end, network.open(route, sink))
}

describe("the carrier's handshake", () => {
  const [dialer, listener, other] = [1, 2, 3].map((seed) => new IdentityKey(Buffer.alloc(32, seed)))
  const shake = (answerer = listener) => {
    const opening = new Opening(listener.publicKey, secureRandom)
    const { challenge, agreement } = answerOpening(opening.packet, answerer, secureRandom)
    return { opening, challenge, listeners: agreement, dialers: opening.readChallenge(challenge) }
  }

  it('is answered with no more than it sent, and only by the identity that was meant', () => {
    const { opening, challenge, dialers, listeners } = shake()
    assert.equal(challenge.length, opening.packet.length)
    assert.deepEqual([dialers.sendKey, dialers.receiveKey], [listeners.receiveKey, listeners.sendKey])
    assert.notDeepEqual(dialers.sendKey, dialers.receiveKey)
    assert.equal(shake(other).dialers, undefined)
    assert.equal(opening.readChallenge(shake().challenge), undefined)
    assert.equal(answerOpening(Buffer.from(opening.packet).fill(0, 2), listener, secureRandom), undefined)
  })

  it('binds a hello to its pipe, its direction and its signer', () => {
    const { dialers, listeners } = shake()
    const signed = dialers.signHello(dialer, Buffer.from('hello'))
    assert.deepEqual(listeners.readHello(signed), { identityKey: dialer.publicKey, hello: Buffer.from('hello') })
    assert.equal(shake().listeners.readHello(signed), undefined)
    assert.equal(dialers.readHello(signed), undefined)
    assert.equal(listeners.readHello(Buffer.concat([other.publicKey, signed.subarray(32)])), undefined)
    assert.equal(listeners.readHello(signed.subarray(0, 20)), undefined)
  })
})

describe('a carrier', () => {
  it('attaches no link for a recorded conversation that is played again', async () => {
    const network = new MemoryNetwork()
    const { alice, bob } = await pairOn(network)
    await deliver(alice, 'bob', 'once')
    await alice.close()
    await eventually(async () => (await bob.status()).connected === 0)
    const pipe = network.dials.indexOf('mem://bob') + 1
    const recorded = network.log.filter((entry) => entry.pipe === pipe && entry.fromDialer)
    assert.ok(recorded.length > 2)

    const replay = bare(network, 'mem://bob')
    for (const { packet } of recorded) replay.send(packet)
    await eventually(() => replay.isClosed)
    assert.deepEqual(
      replay.received.map(([type]) => type),
      [2],
    )
    assert.equal((await bob.status()).connected, 0)
    assert.equal((await inboxOf(bob)).length, 1)
  })

  it('sends no hello to another node that answers at the route', async () => {
    const network = new MemoryNetwork()
    const { alice, bob } = await pairOn(network)
    await bob.close()
    await nodeOn(network, 'bob')
    const { msg_id: msgId } = await alice.send('bob', 'for bob only')
    await eventually(async () => /another node is there/.test(JSON.stringify(await alice.receipt(msgId))))
    assert.deepEqual([...new Set(network.log.filter((each) => each.fromDialer).map(({ packet }) => packet[0]))], [1])
  })

  it('redeems an invite, and shows neither its secret nor who is talking', async () => {
    const network = new MemoryNetwork()
    const [alice, bob] = await Promise.all([nodeOn(network, 'alice'), nodeOn(network, 'bob')])
    const { token } = await alice.invite({ name: 'bob' })
    await bob.join(token, { name: 'alice' })
    await deliver(alice, 'bob', 'welcome')
    const secret = Buffer.from(token.slice('maep1_'.length), 'base64url').subarray(32, 48)
    const wire = Buffer.concat(network.log.map(({ packet }) => packet))
    for (const telling of [secret, secret.toString('base64url'), 'hello', alice.peerId, bob.peerId])
      assert.equal(wire.includes(telling), false)
  })

  it('passes on the refusal of a peer with no version in common', async () => {
    const network = new MemoryNetwork()
    const adapter = network.adapter('alice')
    const dial = adapter.dial.bind(adapter)
    const future = Buffer.from('{"type":"hello","protocol_min":9,"protocol_max":9}')
    adapter.dial = (peer, greeting, signal) => dial(peer, { ...greeting, hello: () => future }, signal)
    const [alice, bob] = await Promise.all([startNode({ listen: [], transports: [adapter] }), nodeOn(network, 'bob')])
    await exchangeCards(alice, bob)
    const receipt = await alice.wait((await alice.send('bob', 'hi')).msg_id)
    assert.equal(receipt.error.message, 'ERR_UNSUPPORTED_PROTOCOL')
  })

  it('hangs up on noise, and lets a contact in while strangers hold every place', async () => {
    const network = new MemoryNetwork()
    const { alice } = await pairOn(network)
    for (const packet of [Buffer.alloc(0), Buffer.alloc(120, 9), Buffer.alloc(1001, 1)]) {
      const noise = bare(network, 'mem://bob')
      noise.send(packet)
      await eventually(() => noise.isClosed)
      assert.deepEqual(noise.received, [])
    }
    const strangers = Array.from({ length: MAX_STRANGERS }, () => bare(network, 'mem://bob'))
    await deliver(alice, 'bob', 'through the crowd')
    assert.deepEqual([strangers[0].isClosed, strangers.at(-1).isClosed], [true, false])
  })

  it('starts again on a new pipe when a packet is altered', async () => {
    const network = new MemoryNetwork()
    const { alice, bob } = await pairOn(network)
    await deliver(alice, 'bob', 'first')
    const dials = network.dials.length
    network.meddle = (packet, fromDialer) => {
      if (!fromDialer) return [packet]
      network.meddle = (each) => [each]
      return [Buffer.from(packet).fill(0, 20, 30)]
    }
    await deliver(alice, 'bob', 'second')
    assert.ok(network.dials.length > dials)
    assert.deepEqual(
      (await inboxOf(bob)).map(({ body }) => body),
      ['first', 'second'],
    )
  })

  it('keeps order on the smallest packets, while they are lost, doubled, swapped and forged', async () => {
    const network = new MemoryNetwork('mem', { lossy: true, maxPacketBytes: 128 })
    const late = new Map()
    let seed = 6
    network.meddle = (packet, fromDialer) => {
      const roll = (seed = (seed * 48_271) % 0x7fffffff) % 10
      if (roll === 0) return []
      if (roll === 1 && !late.has(fromDialer)) return late.set(fromDialer, packet) && []
      const swapped = late.has(fromDialer) ? [late.get(fromDialer)] : []
      late.delete(fromDialer)
      return [packet, ...swapped, ...(roll === 2 ? [packet] : []), ...(roll === 3 ? [randomBytes(60)] : [])]
    }
    const { alice, bob } = await pairOn(network)
    const bodies = ['one', 'x'.repeat(5000), 'three', 'four']
    await Promise.all(bodies.map((body) => deliver(alice, 'bob', body)))
    assert.deepEqual(
      (await inboxOf(bob)).map(({ body }) => body),
      bodies,
    )
    assert.equal(Math.max(...network.log.map(({ packet }) => packet.length)), 128)
  })

  it('refuses packets that the handshake does not fit', () =>
    refusal(() => new MemoryNetwork().adapter('alice', { maxPacketBytes: 127 }), 'ERR_CONFIG', /at least 128/))
})
