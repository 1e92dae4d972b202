import assert from 'node:assert/strict'
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { createInterface } from 'node:readline'
import { defer, temporaryFolder } from '../support/cleanup.js'
import { BIN, spawnMaepd } from '../support/processes.js'
import { relaysAre, startRelay } from '../support/relays.js'
import { hostDaemon } from '../support/sockets.js'
import { eventually } from '../support/waiting.js'
import { spawnMcp } from './clients.js'

/** Answers each message through the command line, as a script of a user's would. */
const SHOUT = `
  const { body } = JSON.parse(require('fs').readFileSync(0))
  require('child_process').execFileSync(process.execPath, [process.argv[1], 'send', process.env.MAEP_FROM, '-'], {
    input: body.text.toUpperCase(),
  })`

describe('maepd mcp', () => {
  it('holds a conversation with a script on another node, through a relay', async () => {
    const relay = await startRelay()
    const hidden = { listen: [], relays: [relay.address] }
    const [alice, bob] = await Promise.all([hostDaemon(hidden), hostDaemon(hidden)])
    const [{ use }] = await Promise.all([
      spawnMcp(alice.home),
      relaysAre(alice.node, 'ready'),
      relaysAre(bob.node, 'ready'),
    ])
    await bob.node.join((await alice.node.invite({ name: 'bob' })).token, { name: 'alice' })
    spawnMaepd(['inbox', '--home', bob.home, '--follow', '--exec', '--', process.execPath, '-e', SHOUT, BIN])

    for (const text of ['hello', 'goodbye']) {
      const { msg_id: id } = await use('send_message', { to: 'bob', text })
      const { state, attempts } = await use('check_delivery', { msg_id: id, timeout_ms: 40_000 })
      assert.deepEqual([state, attempts.at(-1).via], ['delivered', 'relay'])
      const { messages } = await use('wait_for_messages')
      assert.deepEqual(
        messages.map(({ from_name: name, via, security, untrusted }) => [name, via, security, untrusted]),
        [['bob', 'relay', 'ratchet', { text: text.toUpperCase() }]],
      )
      assert.deepEqual(await use('acknowledge_messages', { msg_ids: [messages[0].msg_id] }), { acknowledged: 1 })
    }
    await eventually(async () => (await bob.node.status()).inbox === 0)
  })

  it('says that no daemon runs, and works once one does', async () => {
    const home = temporaryFolder()
    const { use, refused } = await spawnMcp(home, { args: ['--allow-trust-changes'] })
    const { error, symbol } = await refused('list_contacts')
    assert.equal(symbol, 'ERR_NO_DAEMON')
    assert.ok(error.startsWith(`No daemon is running in ${home}. Start one with "maepd start".`), error)
    await hostDaemon({ home })
    assert.match((await use('create_invite')).token, /^maep1_/)
  })

  it('exits when its client leaves in the middle of a wait, and writes only MCP to stdout', async () => {
    const { home } = await hostDaemon()
    const clientInfo = { name: 'test', version: '1' }
    const input = [
      { id: 1, method: 'initialize', params: { protocolVersion: '2025-06-18', capabilities: {}, clientInfo } },
      { method: 'notifications/initialized' },
      { id: 2, method: 'tools/call', params: { name: 'wait_for_messages', arguments: { timeout_ms: 600_000 } } },
      { id: 3, method: 'tools/call', params: { name: 'get_status' } },
    ].map((message) => `${JSON.stringify({ jsonrpc: '2.0', ...message })}\n`)
    const child = spawn(process.execPath, [BIN, 'mcp', '--home', home], { stdio: ['pipe', 'pipe', 'inherit'] })
    defer(() => child.kill('SIGKILL'))
    const answered = []
    createInterface({ input: child.stdout }).on('line', (line) => answered.push(JSON.parse(line).id))
    child.stdin.write(input.join(''))
    await eventually(() => answered.includes(3))
    child.stdin.end()
    assert.deepEqual(await once(child, 'close'), [0, null])
    assert.deepEqual(answered, [1, 3])
  })
})
