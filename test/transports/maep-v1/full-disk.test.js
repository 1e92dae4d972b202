import assert from 'node:assert/strict'
import { LevelDisk } from '../../../dist/store/level-disk.js'
import { defer } from '../../support/cleanup.js'
import { inboxOf } from '../../support/nodes.js'
import { eventually } from '../../support/waiting.js'
import { nodeAndAgent } from './v1-peer.js'

const { write } = LevelDisk.prototype
const freeDisk = () => void (LevelDisk.prototype.write = write)

function fillDisk() {
  LevelDisk.prototype.write = () => Promise.reject(new Error('IO error: No space left on device'))
  defer(freeDisk)
}

async function recover(node, clock) {
  const said = (text) => node.logs.some(({ message }) => message === text)
  await eventually(() => said('the store cannot write'))
  freeDisk()
  await clock.skipUntil(() => said('the store writes again'))
}

describe('MAEP v1 on a full disk', () => {
  it('accepts no push, and does not take its repeat for a duplicate', async () => {
    const { node, agent, clock } = await nodeAndAgent()
    await agent.sayHello()
    fillDisk()
    assert.equal((await agent.push({ idempotency_key: 'k' }))?.result, undefined)
    await recover(node, clock)
    assert.deepEqual((await agent.push({ idempotency_key: 'k' })).result, { accepted: true, deduped: false })
    assert.equal((await inboxOf(node)).length, 1)
  })

  it('repeats a push whose answer could not be recorded, and goes on in order', async () => {
    const { node, agent, clock } = await nodeAndAgent()
    agent.intercept = (request, serve) => (agent.requests.length === 1 && fillDisk(), serve())
    const sent = await Promise.all(['a', 'b'].map((text) => node.send('morph', text)))
    await recover(node, clock)
    await clock.skipUntil(() => agent.heard.length === 2)
    for (const { msg_id: id } of sent) assert.equal((await node.wait(id)).state, 'delivered')
    assert.deepEqual(
      agent.heard.map(({ text }) => text),
      ['a', 'b'],
    )
  })
})
