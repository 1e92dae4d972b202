import { spawn } from 'node:child_process'
import { mkdtempSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { connect } from '../../../dist/index.js'
import { defer } from '../../support/cleanup.js'
import { LOOPBACK } from '../../support/nodes.js'
import { BIN, maepd } from '../../support/processes.js'
import { profileFlags, stopChild } from './worker.js'

export function newHome({ dir }) {
  const home = mkdtempSync(join(dir, 'maepd-bench-'))
  defer(() => rmSync(home, { recursive: true, force: true }))
  return home
}

/** `maepd run`, once it is ready. Gives its pid and a way to stop it. */
export async function runDaemon(home, { profile }, name) {
  const args = [...profileFlags(profile, name), BIN, 'run', '--json', '--home', home, '--listen', LOOPBACK]
  const child = spawn(process.execPath, args, { stdio: ['ignore', 'pipe', 'pipe'] })
  const stop = () => stopChild(child, () => child.kill())
  defer(stop)
  let log = ''
  child.stderr.on('data', (text) => (log = (log + text).slice(-2000)))
  await new Promise((resolve, reject) => {
    child.stdout.on('data', resolve)
    child.on('close', () => reject(new Error(`The daemon ended: ${log}`)))
  })
  return { pid: child.pid, stop }
}

/** Two daemons begun with `maepd start`, paired as alice and bob, that have exchanged a message. */
export async function startPairedDaemons(options) {
  const start = async () => {
    const home = newHome(options)
    const { code, stderr } = await maepd(['start', '--home', home, '--listen', LOOPBACK])
    if (code !== 0) throw new Error(stderr)
    defer(() => maepd(['stop', '--home', home]))
    const node = await connect({ home })
    defer(() => node.close())
    return { home, node, pid: (await node.status()).pid }
  }
  const [alice, bob] = [await start(), await start()]
  await bob.node.join((await alice.node.invite({ name: 'bob' })).token, { name: 'alice' })
  await alice.node.wait((await alice.node.send('bob', { text: 'hello' })).msg_id)
  return { alice, bob }
}
