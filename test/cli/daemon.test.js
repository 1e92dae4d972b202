import assert from 'node:assert/strict'
import { existsSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { defer, temporaryFolder } from '../support/cleanup.js'
import { LOOPBACK } from '../support/nodes.js'
import { maepd, startDaemon } from '../support/processes.js'
import { failed, hostDaemon, succeeded } from '../support/sockets.js'

describe('maepd run, start and stop', () => {
  it('comes back from a crash with its identity and port, past the socket file that was left', async () => {
    const crashed = await startDaemon()
    const { home, cli, json } = crashed
    await crashed.stop('SIGKILL')
    assert.ok(existsSync(join(home, 'maepd.sock')))
    failed(await cli('status'), 'ERR_NO_DAEMON', /maepd start/)

    defer(() => cli('stop'))
    const started = await json('start', '--listen', LOOPBACK)
    assert.deepEqual(started.addresses, crashed.status.addresses)
    assert.ok(succeeded(await cli('id')).includes(started.fingerprint))
    assert.deepEqual(await json('stop'), { pid: started.pid })
    assert.equal(existsSync(join(home, 'maepd.sock')), false)
    assert.equal((await hostDaemon({ home })).peerId, started.peer_id)
  })

  it('ends cleanly at SIGINT, with one line on stdout and its log on stderr', async () => {
    const daemon = await startDaemon()
    const { code, stdout, stderr } = await daemon.stop('SIGINT')
    assert.deepEqual([code, JSON.parse(stdout).pid], [0, daemon.child.pid])
    assert.equal(stderr, readFileSync(join(daemon.home, 'maepd.log'), 'utf8'))
    assert.equal(JSON.parse(stderr.trim().split('\n').at(-1)).msg, 'stopped')
    assert.equal(existsSync(join(daemon.home, 'maepd.sock')), false)
  })

  it('refuses a second daemon, a port in use and a typo in the config, and harms no running daemon', async () => {
    const running = await hostDaemon()
    const [taken] = (await running.node.status()).addresses[0].split('/p2p/')
    const mistyped = temporaryFolder()
    writeFileSync(join(mistyped, 'config.json'), '{"log_levl": "warn"}')
    const [second, port, typo] = await Promise.all([
      running.cli('start', '--listen', LOOPBACK),
      maepd(['run', '--home', temporaryFolder(), '--listen', taken]),
      maepd(['run', '--home', mistyped, '--listen', LOOPBACK]),
    ])
    failed(second, 'ERR_HOME_IN_USE', /Stop it with "maepd stop"/)
    failed(typo, 'ERR_CONFIG', /config\.json: .*Did you mean "log_level"/)
    failed({ ...port, stderr: port.stderr.replace(/^\{.*\n/gm, '') }, 'ERR_LISTEN', /port is in use.*--listen/)
    assert.equal((await running.json('status')).peer_id, running.peerId)
  })
})
