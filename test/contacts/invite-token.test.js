import assert from 'node:assert/strict'
import fc from 'fast-check'
import { decodeInviteToken, encodeInviteToken } from '../../dist/contacts/invite-token.js'
import { inviteToken, Party } from '../support/reference-maep.js'
import { VECTORS } from '../support/vectors.js'
import { forAll, refuses } from '../support/wire-properties.js'

const { token } = VECTORS.invite
const { publicKey, peerId } = new Party()
const invalid = (text, why) => refuses(() => decodeInviteToken(text), 'ERR_INVITE_INVALID', why)

describe('invite tokens', () => {
  it('are written as the reference writes them, and read back', () => {
    const ports = fc.array(fc.integer({ min: 1, max: 65_535 }), { minLength: 1 })
    forAll(fc.uint8Array({ minLength: 16, maxLength: 16 }), fc.maxSafeNat(), ports, (bytes, time, numbers) => {
      const [secret, expirySec] = [Buffer.from(bytes), time % 2 ** 40]
      const places = numbers.map((port) => `/ip4/127.0.0.1/tcp/${port}`)
      const addresses = places.map((place) => `${place}/p2p/${peerId}`)
      const invite = { identityKey: publicKey, peerId, secret, expiresAt: expirySec * 1000, addresses }
      assert.equal(encodeInviteToken(invite), inviteToken({ publicKey, secret, expirySec, places }))
      assert.deepEqual(decodeInviteToken(encodeInviteToken(invite)), invite)
    })
  })

  it('survive what mail and chat do to a long line', () => {
    const noise = fc.constantFrom('\n', '\r\n', '\r\n> > ', ' ', '\u00a0', '\u200b', '\u00ad', '\u200e')
    const quotes = fc.constantFrom(
      ['', '.'],
      ['"', '".'],
      ['`', '`'],
      ['```\n', '\n```'],
      ['<', '>'],
      ['“', '”'],
      ['\ufeff', ''],
    )
    forAll(fc.array(fc.tuple(fc.nat(token.length), noise)), quotes, (insertions, [before, after]) => {
      const damaged = insertions.reduce((text, [at, added]) => text.slice(0, at) + added + text.slice(at), token)
      assert.deepEqual(decodeInviteToken(before + damaged + after), decodeInviteToken(token))
    })
  })

  it('are refused when cut, shortened or changed anywhere', () => {
    for (let at = 6; at < token.length; at++) {
      const [before, after] = [token.slice(0, at), token.slice(at + 1)]
      for (const text of [before, before + after, before + (token[at] === 'A' ? 'B' : 'A') + after])
        invalid(text, /cut short/)
    }
    for (const text of ['', 'hello', token.slice(1), token + ' '.repeat(24 * 1024)]) invalid(text, /not an invite/)
  })

  it('are refused with addresses that a card could not have', () => {
    for (const places of [['/ip4/0.0.0.0/tcp/1'], ['/dns4/\x1b/tcp/1'], Array(33).fill('/ip4/127.0.0.1/tcp/1')]) {
      invalid(inviteToken({ publicKey, secret: Buffer.alloc(16), expirySec: 1, places }))
    }
  })
})
