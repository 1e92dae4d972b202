import assert from 'node:assert/strict'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { buildProgram } from '../../dist/cli/main.js'
import { temporaryFolder } from '../support/cleanup.js'
import { deliver, inboxOf } from '../support/nodes.js'
import { spawnMaepd } from '../support/processes.js'
import { hostDaemon, hostPair, succeeded } from '../support/sockets.js'
import { eventually, refusal } from '../support/waiting.js'

function follow({ home }, script, { flags = [], args = [], env } = {}) {
  const command = [process.execPath, '-e', `const message = JSON.parse(fs.readFileSync(0)); ${script}`, '--', ...args]
  return spawnMaepd(['inbox', '--home', home, '--follow', '--exec', ...flags, '--', ...command], { env })
}

const emptied = ({ node }) => eventually(async () => (await node.status()).inbox === 0)

describe('maepd inbox --follow --exec', () => {
  it('gives the message on stdin with no shell, and acknowledges only on success', async () => {
    const { alice, bob } = await hostPair()
    const text = '$(exit 1) \x1b[2J'
    const { msg_id: id } = await deliver(alice.node, 'bob', { text })
    const script = `const { MAEP_ATTEMPT: attempt, MAEP_FROM_NAME, MAEP_MSG_ID, MAEP_PASSPHRASE } = process.env
      console.log([message.body.text, process.argv[1], MAEP_FROM_NAME, MAEP_MSG_ID, MAEP_PASSPHRASE].join())
      process.exitCode = attempt === '1' ? 3 : 0`
    const reader = follow(bob, script, { flags: ['--json'], args: ['$HOME; *'], env: { MAEP_PASSPHRASE: 'secret' } })
    await eventually(() => reader.output.stdout.includes('"acknowledged":true'))
    assert.deepEqual(await inboxOf(bob.node), [])
    reader.kill('SIGINT')
    const reports = succeeded(await reader.ended)
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line))
    assert.deepEqual(
      reports.map(({ msg_id, attempt, acknowledged, reason }) => [msg_id, attempt, acknowledged, reason]),
      [
        [id, 1, false, 'exited with code 3'],
        [id, 2, true, undefined],
      ],
    )
    assert.equal(reader.output.stderr, `$(exit 1) \\u001b[2J,$HOME; *,alice,${id},\n`.repeat(2))
  })

  it('stops a run that takes too long, and gives up on a message that is acknowledged by hand', async () => {
    const { alice, bob } = await hostPair()
    const { msg_id: id } = await deliver(alice.node, 'bob', 'hang')
    await deliver(alice.node, 'bob', 'hang too')
    const reader = follow(bob, 'setInterval(() => {}, 1000)', { flags: ['--timeout', '50ms'] })
    await eventually(() => reader.output.stderr.includes(`ran for more than 0.05 s on ${id} from alice. Trying again`))
    await bob.node.request('inbox.ack', { msg_ids: [id] })
    const [left] = await inboxOf(bob.node)
    await eventually(() => reader.output.stderr.includes(left.msg_id))
  })

  it("ends the command and its children at SIGINT, and keeps the message whatever the command's exit code", async () => {
    const { alice, bob } = await hostPair()
    await deliver(alice.node, 'bob', 'work')
    const child = `process.on('SIGTERM', () => (console.log('child stopped'), process.exit())); console.log('ready'); setInterval(() => {}, 1000)`
    const script = `process.on('SIGTERM', () => {})
      child_process.spawn(process.execPath, ['-e', process.argv[1]], { stdio: 'inherit' })`
    const reader = follow(bob, script, { args: [child] })
    await eventually(() => reader.output.stdout.includes('ready'))
    reader.kill('SIGINT')
    assert.equal(succeeded(await reader.ended), 'ready\nchild stopped\n')
    assert.match(reader.output.stderr, /was interrupted .* It stays in the inbox/)
    assert.equal((await inboxOf(bob.node)).length, 1)
  })

  it('runs a message once although the daemon restarts during the run', async () => {
    const { alice, bob } = await hostPair()
    const gate = join(temporaryFolder(), 'gate')
    await deliver(alice.node, 'bob', 'first')
    const script = `console.log(message.body)
      const timer = setInterval(() => fs.existsSync(process.argv[1]) && clearInterval(timer), 10)`
    const reader = follow(bob, script, { args: [gate] })
    await eventually(() => reader.output.stdout.includes('first'))
    await bob.stop()
    await eventually(() => reader.output.stderr.includes('Waiting for it to come back'))
    writeFileSync(gate, '')
    const back = await hostDaemon({ home: bob.home })
    await deliver(back.node, 'alice', 'here again')
    await deliver(alice.node, 'bob', 'second')
    await emptied(back)
    await back.stop()
    reader.kill('SIGTERM')
    assert.equal(succeeded(await reader.ended), 'first\nsecond\n')
  })

  it('refuses half a command line, an unknown command and a home with no daemon', async () => {
    const inbox = (...words) => {
      const program = buildProgram()
      for (const command of program.commands) command.configureOutput({ writeErr() {} })
      return program.parseAsync(['inbox', '--home', temporaryFolder(), ...words], { from: 'user' })
    }
    await refusal(
      inbox('--follow', '--exec', '--', 'no-such-command'),
      'ERR_NOT_FOUND',
      /not a command that can be run/,
    )
    await refusal(inbox('--follow', '--exec', '--', process.execPath), 'ERR_NO_DAEMON', /maepd start/)
    for (const line of ['--follow --exec', '--follow cat', '--follow --ack --exec -- cat'])
      await assert.rejects(inbox(...line.split(' ')), { name: 'CommanderError', exitCode: 1, message: /--exec/ })
  })
})
