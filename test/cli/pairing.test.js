import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { peerIdOf } from '../../dist/contacts/peer-id.js'
import { IdentityKey } from '../../dist/crypto/identity-key.js'
import { systemClock } from '../../dist/runtime/clock.js'
import { signingInput } from '../../dist/wire/jcs.js'
import { temporaryFolder } from '../support/cleanup.js'
import { deliver, startNode } from '../support/nodes.js'
import { maepd } from '../support/processes.js'
import { failed, hostDaemon, hostPair, succeeded } from '../support/sockets.js'

/** Our own cards have no expiry, and those of other implementations may. */
function expiredCard() {
  const key = new IdentityKey(randomBytes(32))
  const payload = {
    version: 1,
    peer_id: peerIdOf(key.publicKey),
    identity_pub_ed25519: key.publicKey.toString('base64url'),
    expires_at: '2020-01-01T00:00:00Z',
  }
  const sig = key.sign(signingInput('maep-contact-card-v1', payload)).toString('base64url')
  return { payload, sig_alg: 'ed25519', sig_format: 'jcs-rfc8785-detached', sig }
}

describe('pairing on the command line', () => {
  it('pairs both sides with a token, even one wrapped and quoted in a mail, and only once', async () => {
    const [alice, bob, carol] = await Promise.all([hostDaemon(), hostDaemon(), hostDaemon()])
    const token = succeeded(await alice.cli('invite', '--name', 'bob'))
    assert.match(token, /^maep1_[\w-]+\n$/)
    const input = token.replace(/.{1,40}/g, '> $&\r\n')
    assert.match(
      succeeded(await maepd(['join', '-', '--name', 'alice', '--home', bob.home], { input })),
      /^Paired with alice/,
    )
    await Promise.all([deliver(alice.node, 'bob', 1), deliver(bob.node, 'alice', 1)])
    failed(await carol.cli('join', token), 'ERR_INVITE_INVALID', /already been used\. Ask for a new one/)
  })

  it('refuses a token that is none, was changed or has expired', async () => {
    let offset = 0
    const [inviter, guest] = await Promise.all([
      startNode({ clock: { ...systemClock, now: () => Date.now() + offset } }),
      hostDaemon(),
    ])
    const { token } = await inviter.invite({ ttlSec: 60 })
    offset = 61_000
    const changed = token.slice(0, 20) + (token[20] === 'A' ? 'B' : 'A') + token.slice(21)
    const [none, tampered, expired] = await Promise.all(
      ['hello', changed, token].map((each) => guest.cli('join', each)),
    )
    failed(none, 'ERR_INVITE_INVALID', /not an invite.*maepd invite/)
    failed(tampered, 'ERR_INVITE_INVALID', /was changed\. Copy the whole line/)
    failed(expired, 'ERR_INVITE_INVALID', /expired.*Ask for a new one/)
    assert.deepEqual([await guest.node.contacts(), await inviter.contacts()], [[], []])
  })

  it('imports a card that was saved as UTF-16, or pasted from a chat', async () => {
    const [alice, bob] = await Promise.all([hostDaemon(), hostDaemon()])
    const cards = await Promise.all([alice.cli('card', 'export'), bob.cli('card', 'export', '--public')])
    const file = join(temporaryFolder(), 'alice.json')
    writeFileSync(file, `\ufeff${succeeded(cards[0]).replaceAll('\n', '\r\n')}`, 'utf16le')
    assert.equal((await bob.json('contacts', 'import', file, '--name', 'alice')).peer_id, alice.peerId)
    const input = `\`\`\`json\n${succeeded(cards[1])}\`\`\`\n`
    succeeded(await maepd(['contacts', 'import', '-', '--name', 'bob', '--home', alice.home], { input }))
    await deliver(alice.node, 'bob', 1)
  })

  it('refuses a card that is none, was changed, has expired or is missing', async () => {
    const [daemon, other] = await Promise.all([hostDaemon(), startNode()])
    const importing = (input) => maepd(['contacts', 'import', '-', '--home', daemon.home], { input })
    const [none, changed, expired, missing] = await Promise.all([
      importing('hello'),
      importing(JSON.stringify(await other.exportCard()).replace('127.0.0.1', '127.0.0.2')),
      importing(JSON.stringify(expiredCard())),
      daemon.cli('contacts', 'import', join(daemon.home, 'card.json')),
    ])
    failed(none, 'ERR_INVALID_CONTACT_CARD', /malformed.*Ask its owner/)
    failed(changed, 'ERR_INVALID_CONTACT_CARD', /changed after it was signed.*Ask its owner/)
    failed(expired, 'ERR_INVALID_CONTACT_CARD', /expired.*Ask its owner/)
    failed(missing, 'ERR_NOT_FOUND', /There is no file/)
    assert.deepEqual(await daemon.node.contacts(), [])
  })

  it('verifies, revokes and removes a contact', async () => {
    const { alice, bob } = await hostPair()
    const { fingerprint } = await bob.node.status()
    failed(await alice.cli('contacts', 'verify', 'bob', 'abcd'), 'ERR_PEER_ID_MISMATCH', /not the fingerprint/)
    succeeded(await alice.cli('contacts', 'verify', 'bob', ...fingerprint.split('-')))
    assert.match(succeeded(await alice.cli('contacts', 'list')), /^bob +verified /m)
    assert.equal((await alice.json('contacts', 'revoke', 'bob')).trust_state, 'revoked')
    failed(await alice.cli('send', 'bob', 'hi'), 'ERR_CONTACT_REVOKED', /pair anew/)
    succeeded(await alice.cli('contacts', 'remove', 'bob'))
    failed(await alice.cli('send', 'bob', 'hi'), 'ERR_UNKNOWN_PEER', /"bob".*maepd contacts list/)
  })
})
