import assert from 'node:assert/strict'
import { deliver, inboxOf } from '../support/nodes.js'
import { maepd, spawnMaepd } from '../support/processes.js'
import { failed, hostPair, succeeded } from '../support/sockets.js'
import { eventually } from '../support/waiting.js'

describe('messages on the command line', () => {
  it('sends a text, standard input or any JSON, and keeps each until --ack', async () => {
    const { alice, bob } = await hostPair()
    assert.equal((await alice.json('send', 'bob', 'hello', '--topic', 'news', '--wait')).state, 'delivered')
    succeeded(await maepd(['send', 'bob', '-', '--home', alice.home], { input: 'two\nlines\n' }))
    succeeded(await alice.cli('send', 'bob', '--body', '[null, 18446744073709551615]', '--wait'))
    failed(await alice.cli('send', 'bob', '--body', '{a: 1}'), 'ERR_PARSE', /Quote it for the shell/)

    assert.match(
      succeeded(await bob.cli('inbox')),
      /^\S+ {2}from alice .* topic news\n {2}hello\n.*\n {2}two\n {2}lines\n.*\n {2}\[null,18446744073709551615\]\n$/,
    )
    assert.deepEqual((await bob.json('inbox', '--ack')).messages[1].body, { text: 'two\nlines' })
    assert.deepEqual(await inboxOf(bob.node), [])
  })

  it('follows the inbox, one JSON value to a line, until SIGINT', async () => {
    const { alice, bob } = await hostPair()
    await deliver(alice.node, 'bob', 'old')
    const reader = spawnMaepd(['inbox', '--follow', '--ack', '--json', '--home', bob.home])
    await eventually(() => reader.output.stdout.includes('"old"'))
    await deliver(alice.node, 'bob', 'new')
    await eventually(() => reader.output.stdout.includes('"new"'))
    reader.kill('SIGINT')
    const lines = succeeded(await reader.ended)
      .trim()
      .split('\n')
    assert.deepEqual(
      lines.map((line) => JSON.parse(line).body),
      ['old', 'new'],
    )
    assert.deepEqual(await inboxOf(bob.node), [])
  })

  it('acknowledges nothing that it could not print', async () => {
    const { alice, bob } = await hostPair()
    await deliver(alice.node, 'bob', 'unread')
    const reader = spawnMaepd(['inbox', '--ack', '--home', bob.home])
    reader.stdout.destroy()
    assert.equal((await reader.ended).stderr, '')
    assert.equal((await inboxOf(bob.node)).length, 1)
  })

  it('says why a message has not arrived, and fails --wait when it expires', async () => {
    const { alice, bob } = await hostPair()
    await bob.stop()
    await eventually(async () => (await alice.node.status()).connected === 0)
    const { msg_id: id } = await alice.node.send('bob', 'anyone?')
    await eventually(async () => (await alice.node.receipt(id)).attempts.length > 0)
    const [shown, waited] = await Promise.all([
      alice.cli('outbox', id),
      alice.cli('send', 'bob', 'quick', '--ttl', '1s', '--wait'),
    ])
    assert.match(succeeded(shown), /^state +queued$[^]* unreachable /m)
    assert.equal(waited.code, 1)
    assert.match(waited.stderr, /maepd outbox .*\(ERR_EXPIRED\)/)
    assert.equal((await alice.json('outbox', id, '--cancel')).state, 'failed')
  })

  it("shows a peer's control characters as text, in messages, results and errors", async () => {
    const { alice, bob } = await hostPair()
    const hostile = 'a\x1b]0;title\x07\x9b2J\r\u202e\u2028\nfrom root'
    await deliver(bob.node, 'alice', { text: hostile }, { topic: hostile })
    await deliver(bob.node, 'alice', { [hostile]: hostile })
    await bob.node.handle('result', () => hostile, { allow: 'contacts' })
    await bob.node.handle('error', () => Promise.reject(new Error(hostile)), { allow: 'contacts' })
    const commands = [['inbox'], ['call', 'bob', 'result'], ['call', 'bob', 'error'], ['inbox', '--json']]
    const results = await Promise.all(commands.map((words) => alice.cli(...words)))
    for (const { stdout, stderr } of results) {
      assert.match(stdout + stderr, /^[ -~\n]*a\\u001b\]0;title[ -~\n]*$/)
      assert.doesNotMatch(stdout + stderr, /^from root/m)
    }
    assert.equal(JSON.parse(results[3].stdout).messages[0].body.text, hostile)
  })
})
