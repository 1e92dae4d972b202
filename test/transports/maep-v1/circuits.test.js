import assert from 'node:assert/strict'
import { circuitRelayServer, circuitRelayTransport } from '@libp2p/circuit-relay-v2'
import { identify } from '@libp2p/identify'
import { deliver, startNode } from '../../support/nodes.js'
import { bodiesOf } from '../../support/observing.js'
import { eventually } from '../../support/waiting.js'
import { NOTE, V1Peer } from './v1-peer.js'

describe('a MAEP v1 agent behind a relay', () => {
  it('is reached by its circuit address, and can push back on that circuit', async () => {
    const relay = await new V1Peer().start({ services: { identify: identify(), relay: circuitRelayServer() } })
    const agent = await new V1Peer().start({
      listen: [`${relay.address}/p2p-circuit`],
      transports: [circuitRelayTransport()],
      services: { identify: identify() },
    })
    agent.address = String(await eventually(() => agent.network.getMultiaddrs()[0]))
    const node = await startNode({ listen: [] })
    await node.importCard(agent.v1Card(), { name: 'morph' })
    await agent.importCardOf(node)
    await deliver(node, 'morph', 'by circuit')
    assert.equal(agent.heard[0].text, 'by circuit')
    assert.deepEqual([(await agent.push()).result.accepted, agent.connection.direct], [true, false])
    assert.deepEqual(await bodiesOf(node), [NOTE])
  })
})
