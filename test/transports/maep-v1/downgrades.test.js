import assert from 'node:assert/strict'
import { Audit } from '../../../dist/contacts/audit.js'
import { readCard } from '../../../dist/contacts/card.js'
import { Contacts } from '../../../dist/contacts/contacts.js'
import { Versions } from '../../../dist/transports/maep-v1/versions.js'
import { simulatedStore } from '../../store/stores.js'
import { inboxOf } from '../../support/nodes.js'
import { contactOf } from '../../support/observing.js'
import { refuses } from '../../support/wire-properties.js'
import { nodeAndAgent, V1Peer } from './v1-peer.js'

describe('a peer that has shown MAEP v2 with no hello', () => {
  it('by an envelope that a third party held is off v1', async () => {
    let host
    const idle = { stop: async () => {}, reachability: () => ({}), reaches: () => false, dial: async () => {} }
    const shelf = { ...idle, name: 'shelf', storeAndForward: true, start: async (given) => void (host = given) }
    const { node, agent } = await nodeAndAgent({ transports: [shelf] })
    const frame = Buffer.from(JSON.stringify(agent.signed(agent.event('by mailbox'))))
    await host.receiveStored([{ from: agent.peerId, frame }])
    assert.equal((await inboxOf(node, 1))[0].security, 'ratchet')
    assert.equal((await contactOf(node, 'morph')).protocol, 'maep')
    await node.wait((await node.send('morph', 'secret')).msg_id)
    assert.deepEqual([agent.hellos, agent.requests], [[], []])
  })

  it('as a member of a group is a stranger on v1, and its old v1 card does not put it there', () => {
    const { store, runtime } = simulatedStore()
    const audit = new Audit(store, runtime)
    const contacts = new Contacts(store, audit, runtime, 'us')
    const versions = new Versions({ contacts, audit, runtime })
    const member = new V1Peer()
    const addresses = [`/ip4/127.0.0.1/tcp/1/p2p/${member.peerId}`]
    contacts.members.enrol(member.peerId, 'group')
    contacts.introduce(readCard(member.card({ addresses }), runtime.now()))
    assert.ok(contacts.reachable(member.peerId))
    refuses(() => versions.admit(member.peerId), 'ERR_UNAUTHORIZED')

    contacts.import(readCard(member.v1Card({ addresses }), runtime.now()))
    refuses(() => versions.admit(member.peerId), 'ERR_UNSUPPORTED_PROTOCOL')
  })
})
