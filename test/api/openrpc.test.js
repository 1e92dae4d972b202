import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import Ajv from 'ajv'
import { temporaryFolder } from '../support/cleanup.js'
import { hostDaemon, rawClient } from '../support/sockets.js'
import { walkCc4me } from '../transports/cc4me/walk.js'

const read = (path) => readFileSync(new URL(`../../${path}`, import.meta.url), 'utf8')

describe('the OpenRPC document', () => {
  const published = JSON.parse(read('proto/openrpc.json'))

  it('is what rpc.discover gives', async () => {
    const client = await rawClient((await hostDaemon()).home)
    assert.deepEqual(await client.result('rpc.discover'), published, 'Run "node test/api/write-openrpc.js".')
  })

  it('has no method that docs/socket.md leaves out', () => {
    const page = read('docs/socket.md')
    assert.deepEqual(
      published.methods.map(({ name }) => name).filter((name) => !page.includes(`\`${name}\``)),
      [],
    )
  })

  it('describes the real params, result and notifications of every method', async () => {
    const [alice, bob] = await Promise.all([hostDaemon(), hostDaemon()])
    const client = await rawClient(alice.home)
    const ajv = new Ajv({ strict: false, validateFormats: false })
    const check = (schema, value, what) => assert.ok(ajv.validate(schema, value), `${what}: ${ajv.errorsText()}`)
    const untried = new Set(published.methods.map(({ name }) => name))
    const use = async (name, params = {}) => {
      const method = published.methods.find((each) => each.name === name)
      for (const { name: key, required, schema } of method.params)
        if (required || key in params) check(schema, params[key], `${name} ${key}`)
      const result = await client.result(name, params)
      check(method.result.schema, result, name)
      untried.delete(name)
      return result
    }

    for (const name of ['rpc.discover', 'events.subscribe', 'inbox.subscribe']) await use(name)
    await use('invite.create', { name: 'carol', ttl_sec: 60 })
    await use('card.export', { public: true })
    await use('invite.accept', { token: (await bob.node.invite({ name: 'alice' })).token, name: 'robert' })
    await use('contacts.import', { card: await bob.node.exportCard() })
    await use('contacts.rename', { peer: 'robert', name: 'bob' })
    await use('contacts.verify', { peer: 'bob' })
    await use('contacts.show', { peer: 'bob' })
    await use('node.diagnose', { peer: 'bob' })
    await use('node.status', { peers: 5 })
    await use('contacts.add', { url: 'ueps://127.0.0.1:9', name: 'dave', secret_base64: btoa('x'.repeat(32)) })
    await use('contacts.list')
    const { msg_id: sent } = await use('message.send', { to: 'bob', body: null, topic: 'news' })
    await use('message.wait', { msg_id: sent })
    await use('message.status', { msg_id: sent })
    await use('peer.call', { to: 'bob', method: 'agent.ping' })
    await bob.node.wait((await bob.node.send('alice', [1.5])).msg_id)
    await client.next(({ method }) => method === 'inbox.message')
    await use('inbox.ack', { msg_ids: [(await use('inbox.list')).messages[0].msg_id] })
    await use('handler.register', { method: 'sum', allow: ['bob'] })
    await use('handler.list')
    await use('handler.unregister', { method: 'sum' })
    const { group_id: group } = await use('group.create', { name: 'team' })
    await use('group.add', { group, peer: 'bob' })
    await use('message.wait', { msg_id: (await use('group.send', { group, body: 1 })).msg_id })
    await use('group.remove', { group, peer: 'bob' })
    await use('group.transfer', { group, peer: (await use('group.show', { group })).owner })
    for (const name of ['group.rotate', 'group.accept', 'group.leave']) await use(name, { group })
    await use('group.list', { all: true })
    await bob.stop()
    await use('message.cancel', { msg_id: (await use('message.send', { to: 'bob', body: 1 })).msg_id })
    for (const name of ['outbox.list', 'keys.rotate', 'keys.revoke', 'keys.purge', 'keys.status']) await use(name)
    await use('backup.create', { path: join(temporaryFolder(), 'backup'), passphrase: 'a long passphrase' })
    await walkCc4me(use)
    await use('contacts.revoke', { peer: 'bob' })
    await use('contacts.remove', { peer: 'bob' })
    for (const name of ['relay.quota', 'audit.list', 'node.status', 'node.stop']) await use(name)
    assert.deepEqual([...untried], [])

    for (const { method, params } of published.methods.flatMap((each) => each['x-notification'] ?? [])) {
      const seen = client.received.filter((message) => message.method === method)
      assert.notEqual(seen.length, 0, method)
      for (const message of seen) check(params, message.params, method)
    }
  })
})
