import assert from 'node:assert/strict'
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { copyFileSync, mkdirSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { fileURLToPath } from 'node:url'
import { defer, temporaryFolder } from '../support/cleanup.js'
import { deliver, inboxOf, LOOPBACK, startNode } from '../support/nodes.js'
import { spawnMaepd } from '../support/processes.js'
import { hostPair } from '../support/sockets.js'
import { eventually, refusal } from '../support/waiting.js'
import { pathWithMaepd, run } from './programs.js'

const ROOT = fileURLToPath(new URL('../..', import.meta.url))
const example = (name) => join(ROOT, 'docs/examples', name)

/** Type-checks and compiles an example in a project that depends on this checkout. */
async function compiled(name) {
  const project = temporaryFolder()
  mkdirSync(join(project, 'node_modules'))
  symlinkSync(ROOT, join(project, 'node_modules/maepd'))
  symlinkSync(join(ROOT, 'node_modules/@types'), join(project, 'node_modules/@types'))
  copyFileSync(example(`${name}.ts`), join(project, `${name}.ts`))
  const compilerOptions = { strict: true, target: 'ES2022', module: 'NodeNext', skipLibCheck: true, types: ['node'] }
  writeFileSync(join(project, 'tsconfig.json'), JSON.stringify({ compilerOptions }))
  writeFileSync(join(project, 'package.json'), '{"type": "module"}')
  const tsc = join(ROOT, 'node_modules/typescript/bin/tsc')
  await run(process.execPath, [tsc, '-p', project]).catch((error) => assert.fail(error.stdout))
  return join(project, `${name}.js`)
}

describe('the examples', () => {
  it('agent.ts compiles, answers a call and a message, and stops at SIGINT', async () => {
    const args = [await compiled('agent'), temporaryFolder(), LOOPBACK]
    const agent = spawn(process.execPath, args, { stdio: ['ignore', 'pipe', 'inherit'] })
    const ended = once(agent, 'close')
    defer(() => (agent.kill('SIGKILL'), ended))
    const [[invitation], user] = await Promise.all([
      once(createInterface({ input: agent.stdout }), 'line'),
      startNode(),
    ])
    await user.join(invitation, { name: 'counter' })

    assert.equal(await user.call('counter', 'words.count', { text: 'one two' }), 2)
    await refusal(user.call('counter', 'words.count'), 'ERR_INVALID_PARAMS')
    await deliver(user, 'counter', null)
    await deliver(user, 'counter', { text: 'not to be answered' }, { topic: 'reply' })
    await deliver(user, 'counter', { text: 'one two three' })
    assert.deepEqual((await inboxOf(user, 1))[0].body, { text: '3 words' })

    // A member of a group need not be a contact, and then cannot be sent to.
    const member = await startNode()
    await member.join((await user.invite({ name: 'member' })).token, { name: 'user' })
    const { group_id: group } = await user.request('group.create', { name: 'team' })
    for (const peer of ['counter', 'member']) await user.request('group.add', { group, peer })
    await eventually(async () => (await member.request('group.list')).groups[0]?.members.length === 3)
    await member.wait((await member.request('group.send', { group, body: { text: 'to all' } })).msg_id)
    await deliver(user, 'counter', { text: 'still there' })
    assert.deepEqual((await inboxOf(user, 3)).at(-1).body, { text: '2 words' })
    agent.kill('SIGINT')
    assert.deepEqual(await ended, [0, null])
  }).timeout(180_000)

  it('client.py gets an answer from reply.sh', async () => {
    const { alice, bob } = await hostPair()
    const follow = ['inbox', '--home', bob.home, '--follow', '--exec', '--', example('reply.sh')]
    spawnMaepd(follow, { env: { PATH: pathWithMaepd() } })
    await deliver(alice.node, 'bob', { text: 'not to be answered' }, { topic: 'reply' })
    // -I and -S leave out every package that is not the standard library's.
    const client = (home, ...args) =>
      run('python3', ['-I', '-S', example('client.py'), ...args], { env: { ...process.env, MAEP_HOME: home } })

    assert.equal((await client(alice.home, 'bob', '$(one) "two" três')).stdout, 'delivered\n{"text": "3 words"}\n')
    assert.deepEqual(await inboxOf(alice.node), [])
    await eventually(async () => (await bob.node.status()).inbox === 0)
    await assert.rejects(client(alice.home, 'eve', 'hi'), { code: 1, stderr: /^client.py: .*ERR_UNKNOWN_PEER/ })
    await assert.rejects(client(temporaryFolder(), 'bob', 'hi'), { code: 1, stderr: /^client.py: .*ERR_NO_DAEMON/ })
  })
})
