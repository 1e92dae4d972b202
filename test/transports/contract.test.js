import assert from 'node:assert/strict'
import { contractChecks } from 'maepd/contract'
import { udp } from '../../docs/examples/adapter-udp.js'
import { LOOPBACK } from '../support/nodes.js'
import { startRelay } from '../support/relays.js'

const withOptions = (options) => () => ({ options })

const withRelay = (limits) => async () => {
  const relay = await startRelay({ limits })
  return { options: () => ({ relays: [relay.address] }), tearDown: () => relay.stop() }
}

// A relay gives both circuits and a mailbox. A limit of one byte puts the other out of use.
const subjects = [
  { via: 'libp2p', setUp: withOptions(() => ({ listen: [LOOPBACK] })) },
  { via: 'relay', setUp: withRelay({ mailboxBytes: 1 }) },
  { via: 'mailbox', storeAndForward: true, setUp: withRelay({ circuitBytes: 1 }) },
  { via: 'ueps', setUp: withOptions(() => ({ listen: ['ueps://127.0.0.1:0'] })) },
  { via: 'udp', setUp: withOptions(() => ({ transports: [udp({ host: '127.0.0.1' })] })) },
]

for (const subject of subjects) {
  describe(`the transport contract: ${subject.via}`, () => {
    for (const { name, run } of contractChecks(subject)) it(name, run)
  })
}

describe('the contract suite', () => {
  it('fails a transport that the messages did not come by', async () => {
    const setUp = withOptions(() => ({ listen: [LOOPBACK], transports: [udp({ host: '127.0.0.1' })] }))
    await assert.rejects(contractChecks({ via: 'udp', setUp })[0].run(), /libp2p/)
  })
})
