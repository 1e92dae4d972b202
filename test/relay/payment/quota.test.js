import assert from 'node:assert/strict'
import { HOUR, SECOND } from '../../../dist/wire/limits.js'
import { eventually, refusal } from '../../support/waiting.js'
import { Market, newPeerId, PACK } from './market.js'

describe('a quota', () => {
  it('has a token that is refused if it is forged, borrowed or expired, and a new one is free', async () => {
    const market = await Market.open()
    const foreign = await Market.open({ beside: market })
    const [owner, other] = [newPeerId(), newPeerId()]
    const [{ token }, elsewhere] = await Promise.all([
      market.buyFor(owner),
      foreign.buyFor(owner),
      market.buyFor(other),
    ])
    const reasonFor = async (peerId, presented) =>
      (await refusal(() => market.access.admit(peerId, presented), 'ERR_TOKEN_INVALID')).data.reason

    const [, , expiry] = token.split('.')
    const forgeries = ['x', `${token}A`, token.replace(expiry, String(Number(expiry) + HOUR)), elsewhere.token]
    for (const forged of forgeries) assert.equal(await reasonFor(owner, forged), 'forged')
    assert.equal(await reasonFor(other, token.replace(owner, other)), 'forged')
    assert.equal(await reasonFor(other, token), 'borrowed')
    assert.equal(await reasonFor(owner, undefined), 'missing')
    await market.restart()
    market.access.admit(owner, token)
    market.clock.skip(HOUR)
    assert.equal(await reasonFor(owner, token), 'expired')

    const tokenFor = market.access.methods.get('quota.token')
    market.access.admit(owner, tokenFor(owner).grant.token)
    assert.equal(tokenFor(newPeerId()).grant, undefined)
  })

  it('is metered across a restart, and ends when its bytes, its messages or its time are gone', async () => {
    const market = await Market.open()
    const peers = [newPeerId(), newPeerId(), newPeerId()]
    const [byBytes, byMessages, byTime] = peers
    const [{ token }] = await Promise.all(peers.map((peerId) => market.buyFor(peerId)))
    market.access.charge(byBytes, { bytes: PACK.bytes - 1, messages: 0 })
    market.access.charge(byMessages, { bytes: 100, messages: PACK.messages - 1 })
    await market.restart()
    assert.deepEqual([market.balanceOf(byBytes).bytes, market.balanceOf(byMessages).messages], [1, 1])
    const served = () => peers.map((peerId) => market.access.serves(peerId))
    assert.deepEqual(served(), [true, true, true])

    const told = []
    market.access.changed.on((peerId) => told.push(peerId))
    market.access.charge(byBytes, { bytes: 5000, messages: 0 })
    market.access.charge(byMessages, { bytes: 100, messages: 1 })
    assert.deepEqual(
      [served(), told],
      [
        [false, false, true],
        [byBytes, byMessages],
      ],
    )
    await refusal(() => market.access.admit(byBytes, token), 'ERR_PAYMENT_REQUIRED', /0\.01 USDC/)
    market.clock.skip((PACK.seconds + 1) * SECOND)
    await eventually(() => told.includes(byTime))
    assert.deepEqual(served(), [false, false, false])

    await market.buyFor(byBytes)
    const { bytes, messages, seconds } = market.balanceOf(byBytes)
    assert.deepEqual([bytes, messages, seconds > PACK.seconds / 2], [PACK.bytes, 2 * PACK.messages, true])
  })
})
