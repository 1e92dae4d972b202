import assert from 'node:assert/strict'
import fc from 'fast-check'
import { readCard } from '../../dist/contacts/card.js'
import { decodeInviteToken, encodeInviteToken } from '../../dist/contacts/invite-token.js'
import { readPastedCard } from '../../dist/contacts/pasted-card.js'
import { startNode } from '../support/nodes.js'
import { VECTORS } from '../support/vectors.js'
import { forAll, refuses } from '../support/wire-properties.js'
import * as habit from '../wire/pasting.js'

const { token } = VECTORS.invite
const { crlf, curlyQuotes, fenced, inLetter, noBreakSpaces, quoted, someOf, trailingSpaces, wrapped, zeroWidth } = habit
const mailed = fc
  .integer({ min: 20, max: 100 })
  .chain((width) =>
    someOf(
      curlyQuotes,
      zeroWidth,
      wrapped(width),
      fenced,
      inLetter,
      quoted,
      quoted,
      noBreakSpaces,
      trailingSpaces,
      crlf,
    ),
  )

describe('a pasted invite', () => {
  const clean = decodeInviteToken(token)

  it('is found in a mail or a chat', () => {
    forAll(mailed, (paste) => assert.deepEqual(decodeInviteToken(paste(token)), clean))
    const forms = [
      `run maepd join ${token} --name alice please`,
      `Tokens start with maep1_ and this is one: (${token}), bye`,
      `${token}\n\nOn Monday you wrote:\n${quoted(token)}`,
      JSON.stringify({ token, expires_at: 'soon' }),
      wrapped(75)(token).replaceAll('\n', '=\r\n'),
      token.replaceAll('_', '\\_'),
      `M${token.slice(1)}`,
    ]
    for (const text of forms) assert.deepEqual(decodeInviteToken(text), clean, text)
  })

  it('survives a dash for two hyphens', () => {
    const dashed = encodeInviteToken({ ...clean, secret: Buffer.from('00fbefbe'.padEnd(32, '0'), 'hex') })
    assert.match(dashed, /--/)
    assert.deepEqual(decodeInviteToken(dashed.replaceAll('--', '—')), decodeInviteToken(dashed))
  })

  it('is read however often it is broken, and sought in only so many places', () => {
    const addresses = Array.from(
      { length: 8 },
      (_, n) => `/dns4/${'a.'.repeat(60)}example/tcp/${n + 1}/p2p/${clean.peerId}`,
    )
    const long = encodeInviteToken({ ...clean, addresses })
    assert.deepEqual(decodeInviteToken([...long].join('\u200b')).addresses, addresses)
    refuses(() => decodeInviteToken(`${'maep1_, '.repeat(100)}${token}`), 'ERR_INVITE_INVALID', /Give only the token/)
  })

  it('is refused beside another, and a card is told from it', () => {
    const other = encodeInviteToken({ ...clean, secret: Buffer.alloc(16) })
    refuses(() => decodeInviteToken(`${token}\nor\n${other}`), 'ERR_INVITE_INVALID', /2 different invites/)
    refuses(() => decodeInviteToken('{"sig_alg": "ed25519"}'), 'ERR_INVITE_INVALID', /contacts import/)
  })
})

describe('a pasted card', () => {
  it('reads like the clean one, or is refused by its cause', async () => {
    const node = await startNode()
    const [card, other] = [await node.exportCard(), await node.exportCard()]
    const read = (text) => readPastedCard(text, Date.now())
    const clean = readCard(card, Date.now())
    forAll(mailed, fc.constantFrom(0, 2), (paste, indent) =>
      assert.deepEqual(read(paste(JSON.stringify(card, null, indent))), clean),
    )
    const text = JSON.stringify(card, null, 2)
    assert.deepEqual(read(`Not {"this": 1} or {"that", but ${text}, as I wrote:\n${quoted(text)}`), clean)

    const mistakes = [
      [`${text}\n${JSON.stringify(other)}`, /2 different cards/],
      [inLetter(text.replace('127.0.0.1', '127.0.0.2')), /signature does not match/],
      [text.slice(0, -30), /Copy the whole of it again/],
      [text.slice(0, 200), /cut short/],
      [wrapped(75)(JSON.stringify(card)).replaceAll('\n', '=\r\n'), /raw source of a mail/],
      [inLetter(token), /maepd join/],
      ['hello', /malformed/],
      [' \r\n', /it is empty/],
    ]
    for (const [input, cause] of mistakes) refuses(() => read(input), 'ERR_INVALID_CONTACT_CARD', cause)
  })
})
