// A real daemon on a small tmpfs. The script runs itself again in a mount namespace, so the mount ends with it.
import assert from 'node:assert/strict'
import { execFileSync, spawnSync } from 'node:child_process'
import { rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { cleanUp, temporaryFolder } from '../support/cleanup.js'
import { checkFullRecipient, checkFullSender } from './full-disk-checks.js'
import { Victim } from './victim.js'

const DISK_BYTES = 24 * 1024 * 1024

/** Runs a command with a tmpfs on `folder` that no other process sees. */
function withSmallDisk(folder, command, options) {
  const script = `mount -t tmpfs -o size=${DISK_BYTES},mode=700 maepd "$0" && exec "$@"`
  return spawnSync('unshare', ['--map-root-user', '--mount', 'sh', '-c', script, folder, ...command], options)
}

function launch() {
  const folder = temporaryFolder()
  const { status, error, stderr } = withSmallDisk(folder, ['true'], { encoding: 'utf8' })
  if (status !== 0) return console.log(`Skipped: no tmpfs can be mounted here (${error?.message ?? stderr.trim()}).`)
  const command = [process.execPath, fileURLToPath(import.meta.url), folder]
  process.exitCode = withSmallDisk(folder, command, { stdio: 'inherit' }).status ?? 1
}

async function check(folder) {
  assert.equal(execFileSync('stat', ['-f', '-c', '%T', folder], { encoding: 'utf8' }).trim(), 'tmpfs')
  const ballast = join(folder, 'ballast')
  const disk = {
    fill: () => assert.throws(() => writeFileSync(ballast, Buffer.alloc(DISK_BYTES)), { code: 'ENOSPC' }),
    free: () => rmSync(ballast),
  }
  const [node, peer] = [new Victim('alice', join(folder, 'home')), new Victim('bob')]
  await Promise.all([node.start(), peer.start()])
  await peer.client.join((await node.client.invite({ name: peer.name })).token, { name: node.name })
  const restart = () => node.kill().then(() => node.start())

  await checkFullSender({ node, peer, disk, restart })
  console.log('A full sender refuses sends, and carries on once there is room.')
  await checkFullRecipient({ node, peer, disk, restart })
  console.log('A full recipient acknowledges nothing that it has not stored, and carries on once there is room.')
  await Promise.all([node.kill(), peer.kill()])
  assert.deepEqual([...node.errors, ...peer.errors], [])
}

try {
  await (process.argv[2] ? check(process.argv[2]) : launch())
} finally {
  await cleanUp()
}
