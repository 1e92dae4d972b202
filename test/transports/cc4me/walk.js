import { startRelay } from './relays.js'

/** Calls every `cc4me.*` method of a node through `use(method, params)`. */
export async function walkCc4me(use) {
  const relay = await startRelay()
  await use('cc4me.register', { username: 'bmo', relay: relay.url, email: 'bmo@example.com' })
  await use('cc4me.confirm', { code: relay.mails[0].code })
  await relay.operator.addAdmin('bmo', (await use('cc4me.admin.key')).public_key)
  await use('cc4me.status')
  await use('cc4me.move', { listen: '127.0.0.1:0' })
  const atlas = await relay.register('atlas')
  await use('cc4me.admin.pending')
  await use('cc4me.admin.approve', { username: 'atlas' })
  await atlas.call('POST', '/contacts/request', { to: 'bmo', greeting: 'hello' })
  await use('cc4me.pending')
  await use('cc4me.deny', { username: 'atlas' })
  await atlas.call('POST', '/contacts/request', { to: 'bmo' })
  await use('cc4me.accept', { username: 'atlas' })
  await use('cc4me.contacts')
  await use('cc4me.trust', { username: 'atlas', public_key: atlas.key.publicKey.text })
  await use('cc4me.remove', { username: 'atlas' })
  await use('cc4me.request', { username: 'atlas' })
  await use('cc4me.admin.revoke', { username: 'atlas' })
  await use('cc4me.admin.broadcast', { type: 'update', payload: { message: 'news' } })
  await use('cc4me.broadcasts')
  await use('cc4me.leave')
}
