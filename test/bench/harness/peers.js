// The packages that maepd is compared with. They are installed here, so that the root install never sees them.
import { spawnSync } from 'node:child_process'
import { existsSync, readFileSync, writeFileSync } from 'node:fs'

const folder = new URL('../', import.meta.url)

export function installPeers() {
  const stamp = new URL('node_modules/.installed-lock', folder)
  const lock = readFileSync(new URL('package-lock.json', folder), 'utf8')
  if (existsSync(stamp) && readFileSync(stamp, 'utf8') === lock) return
  const command = 'npm ci --ignore-scripts --no-audit --no-fund --loglevel=error'
  if (spawnSync(command, { cwd: folder, shell: true, stdio: [0, 2, 2] }).status === 0) writeFileSync(stamp, lock)
}

export async function importPeer(name) {
  try {
    return await import(name)
  } catch (error) {
    const message = `does not load here: ${error.message.split('\n')[0]}`
    throw Object.assign(new Error(message), { code: 'PEER_UNAVAILABLE' })
  }
}
