// Makes a clone runnable with nothing but Node: installs when the lock file has changed, then builds.
const { execSync } = require('node:child_process')
const { createHash } = require('node:crypto')
const { existsSync, readFileSync, writeFileSync } = require('node:fs')
const { join } = require('node:path')

const root = join(__dirname, '..')
const stamp = join(root, 'node_modules/.installed-lock')
const lock = createHash('sha256')
  .update(readFileSync(join(root, 'package-lock.json')))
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
