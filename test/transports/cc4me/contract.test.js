import { contractChecks } from 'maepd/contract'
import { startRelay } from './relays.js'

/** Every node is a CC4Me contact of the others, so it is MAEP that must turn the stranger away. */
async function setUp() {
  const relay = await startRelay()
  const agents = new Map()
  let starting
  return {
    options: (name) => ((starting = name), { config: { cc4me_allow_internal: ['127.0.0.1'] } }),
    async ready(node) {
      const username = starting
      if (!agents.has(username)) {
        await node.request('cc4me.register', { username, relay: relay.url, email: `${username}@example.com` })
        await node.request('cc4me.confirm', { code: relay.mails.at(-1).code })
        await relay.operator.addAdmin(username, (await node.request('cc4me.admin.key')).public_key)
        for (const [name, other] of agents) {
          await node.request('cc4me.request', { username: name })
          await other.request('cc4me.accept', { username })
          await other.request('contacts.rename', { peer: `cc4me:${username}`, name: `agent ${username}` })
          await node.request('contacts.rename', { peer: `cc4me:${name}`, name: `agent ${name}` })
        }
      }
      agents.set(username, node)
    },
    tearDown: () => relay.stop(),
  }
}

describe('CC4Me as a transport', () => {
  for (const { name, run } of contractChecks({ via: 'cc4me', setUp })) it(name, run)
})
