import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { temporaryFolder } from '../../support/cleanup.js'
import { inboxOf, startNode } from '../../support/nodes.js'
import { startDaemon } from '../../support/processes.js'
import { nodeAndAgent } from './v1-peer.js'

describe('MAEP v1 in a real daemon', () => {
  it('is not loaded by a start, even with a v1 contact', async () => {
    const { node } = await nodeAndAgent()
    await node.close()
    const recorder = fileURLToPath(new URL('../../cli/record-loaded.cjs', import.meta.url))
    const list = join(temporaryFolder(), 'loaded')
    const env = { LOADED_LIST: list, NODE_OPTIONS: `--require ${JSON.stringify(recorder)}` }
    await (await startDaemon({ home: node.home, env })).stop()
    assert.match(readFileSync(list, 'utf8'), /v1-gate\.js/)
    assert.doesNotMatch(readFileSync(list, 'utf8'), /transports\/maep-v1\//)
  })

  it('has a push on disk by the time that it answers', async () => {
    const { node, agent } = await nodeAndAgent()
    await node.close()
    const daemon = await startDaemon({ home: node.home })
    await agent.sayHello()
    const { result } = await agent.push()
    await daemon.stop('SIGKILL')
    assert.deepEqual([result.accepted, (await inboxOf(await startNode({ home: node.home }))).length], [true, 1])
  })
})
