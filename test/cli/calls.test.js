import assert from 'node:assert/strict'
import { existsSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { defer, temporaryFolder } from '../support/cleanup.js'
import { firstJsonLine, spawnMaepd } from '../support/processes.js'
import { failed, hostDaemon, hostPair, succeeded } from '../support/sockets.js'
import { eventually, refusal } from '../support/waiting.js'

/** Serves "work" to alice with a Node script. */
async function serve({ home }, script, args = [], env = {}) {
  const command = [process.execPath, '-e', script, '--', ...args]
  const server = spawnMaepd(['serve', 'work', '--allow', 'alice', '--json', '--home', home, '--', ...command], { env })
  assert.deepEqual(await firstJsonLine(server), { method: 'work' })
  return server
}

/** A command whose first run writes its pid to a file and hangs. */
async function serveHanging(daemon, pidFile) {
  const script = `
    if (process.env.MAEP_REDELIVERED === '1') console.log('again')
    else fs.writeFileSync(process.argv[1], String(process.pid)), setTimeout(() => {}, 60_000)`
  const server = await serve(daemon, script, [pidFile])
  const hanging = () => eventually(() => existsSync(pidFile) && Number(readFileSync(pidFile, 'utf8')))
  return { server, hanging }
}

function isRunning(pid) {
  try {
    return process.kill(pid, 0)
  } catch {
    return false
  }
}

describe('calls on the command line', () => {
  let alice, bob, pidFile

  beforeEach(async () => {
    ;({ alice, bob } = await hostPair())
    pidFile = join(temporaryFolder(), 'pid')
  })

  it('pings, and explains a refusal, a timeout and a command that cannot run', async () => {
    await bob.node.handle('slow', () => new Promise(() => {}), { allow: 'contacts' })
    const [ping, refused, slow, typo] = await Promise.all([
      alice.cli('ping', 'bob'),
      alice.cli('call', 'bob', 'secret'),
      alice.cli('call', 'bob', 'slow', '--timeout', '200ms'),
      bob.cli('serve', 'work', '--allow', 'alice', '--', bob.home),
    ])
    assert.match(succeeded(ping), /^bob answered in /)
    failed(refused, 'ERR_METHOD_NOT_ALLOWED', /maepd serve/)
    failed(slow, 'ERR_TIMEOUT', /did not answer within 0.2 s/)
    failed(typo, 'ERR_NOT_FOUND', /not a command/)
  })

  it('runs the command with no shell and no passphrase, and gives it the params and the caller', async () => {
    const script = `
      const { MAEP_FROM: from, MAEP_PASSPHRASE: secret } = process.env
      console.log(JSON.stringify({ params: JSON.parse(fs.readFileSync(0)), args: process.argv.slice(1), from, secret }))`
    const args = ['$(echo a); b', '*', '--json', '--home']
    const server = await serve(bob, script, args, { MAEP_PASSPHRASE: 'secret' })
    const params = { text: '`echo c` $HOME' }
    const result = await alice.json('call', 'bob', 'work', JSON.stringify(params))
    assert.deepEqual(result, { params, args, from: alice.peerId })
    server.kill('SIGINT')
    succeeded(await server.ended)
  })

  it('turns a failed, killed or endless command into an error, and serves on', async () => {
    await serve(
      bob,
      `({
      fail() { console.error('out of tea'); process.exitCode = 3 },
      die() { process.kill(process.pid, 'SIGKILL') },
      flood() { console.log('x'.repeat(3e6)) },
      text() { console.log('plain text') },
    })[JSON.parse(fs.readFileSync(0))]()`,
    )
    const call = (what) => alice.node.call('bob', 'work', what)
    await Promise.all([
      refusal(call('fail'), 'ERR_HANDLER_FAILED', /code 3: out of tea/),
      refusal(call('die'), 'ERR_HANDLER_FAILED', /killed by SIGKILL/),
      refusal(call('flood'), 'ERR_PAYLOAD_TOO_LARGE'),
    ])
    assert.equal(await call('text'), 'plain text')
  })

  it('ends the command when the caller cancels', async () => {
    const { hanging } = await serveHanging(bob, pidFile)
    const caller = spawnMaepd(['call', 'bob', 'work', '--timeout', '10m', '--home', alice.home])
    const pid = await hanging()
    caller.kill('SIGINT')
    await eventually(() => !isRunning(pid), 'the end of the command')
  })

  it('runs a call again when serve was killed in the middle of it', async () => {
    const { server, hanging } = await serveHanging(bob, pidFile)
    const call = alice.node.call('bob', 'work')
    const orphan = await hanging()
    defer(() => process.kill(orphan))
    server.kill('SIGKILL')
    await serveHanging(bob, pidFile)
    assert.equal(await call, 'again')
  })

  it('outlasts a restart of the daemon in the middle of a call', async () => {
    const { hanging } = await serveHanging(bob, pidFile)
    const call = alice.node.call('bob', 'work')
    const pid = await hanging()
    await bob.stop()
    await eventually(() => !isRunning(pid))
    await hostDaemon({ home: bob.home })
    assert.equal(await call, 'again')
  })
})
