import assert from 'node:assert/strict'
import { decodeInviteToken, encodeInviteToken } from '../../dist/contacts/invite-token.js'
import { deliver, startNode } from '../support/nodes.js'
import { refusal } from '../support/waiting.js'

describe('pairing', () => {
  it("works when two nodes redeem each other's invites at once", async () => {
    const [alice, bob] = await Promise.all([startNode(), startNode()])
    const [fromAlice, fromBob] = await Promise.all([alice.invite({ name: 'bob' }), bob.invite({ name: 'alice' })])
    await Promise.all([bob.join(fromAlice.token, { name: 'alice' }), alice.join(fromBob.token, { name: 'bob' })])
    await Promise.all([deliver(alice, 'bob', 1), deliver(bob, 'alice', 2)])
  })

  it('is not held up by a stranger who guesses at secrets', async () => {
    const [alice, bob, stranger] = await Promise.all([startNode(), startNode(), startNode()])
    const { token } = await alice.invite({ name: 'bob' })
    for (let guess = 0; guess < 40; guess++) {
      const guessed = encodeInviteToken({ ...decodeInviteToken(token), secret: Buffer.alloc(16, guess) })
      await refusal(stranger.join(guessed), 'ERR_INVITE_INVALID', /not known/)
    }
    await bob.join(token)
    assert.deepEqual(
      (await alice.contacts()).map(({ name }) => name),
      ['bob'],
    )
  })
})
