// Installs what only this suite needs (anvil, solc, the stock x402 client), and then runs it.
import { execSync } from 'node:child_process'
import { existsSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'

const here = fileURLToPath(new URL('.', import.meta.url))
const stamp = join(here, 'node_modules/.installed-lock')
const lock = readFileSync(join(here, 'package-lock.json'), 'utf8')

try {
  if (!existsSync(stamp) || readFileSync(stamp, 'utf8') !== lock) {
    execSync('npm ci --ignore-scripts --no-audit --no-fund --loglevel=error', { cwd: here, stdio: 'inherit' })
    writeFileSync(stamp, lock)
  }
  execSync('npx mocha --reporter spec --timeout 180000 "test/chain/*.chain.js"', {
    cwd: join(here, '../..'),
    stdio: 'inherit',
  })
} catch {
  process.exitCode = 1
}
