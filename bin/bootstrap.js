// Makes a clone runnable with nothing but Node: installs when the lock file has changed, then builds.
import { execSync } from 'node:child_process'
import { createHash } from 'node:crypto'
import { existsSync, readFileSync, writeFileSync } from 'node:fs'

const root = new URL('..', import.meta.url)
const stamp = new URL('node_modules/.installed-lock', root)
const lock = createHash('sha256')
  .update(readFileSync(new URL('package-lock.json', root)))
  .digest('hex')

function run(command) {
  try {
    // Output goes to stderr, so that the script that follows has stdout to itself.
    execSync(command, { cwd: root, stdio: ['ignore', 2, 2] })
  } catch {
    process.exit(1)
  }
}

if (!existsSync(stamp) || readFileSync(stamp, 'utf8') !== lock) {
  run('npm ci --include=dev --ignore-scripts --no-audit --no-fund --loglevel=error')
  writeFileSync(stamp, lock)
}
run('npm run --silent build')
