// Installs maepd outside the checkout, from `npm pack` and from a git URL, and uses it. It needs npm's registry.
// The git URL gives the last commit, without uncommitted changes.
import assert from 'node:assert/strict'
import { execFile, spawn } from 'node:child_process'
import { once } from 'node:events'
import { copyFileSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath, pathToFileURL } from 'node:url'
import { promisify } from 'node:util'
import { cleanUp, defer, temporaryFolder } from '../support/cleanup.js'

const ROOT = fileURLToPath(new URL('../..', import.meta.url))
const STEP_TIMEOUT_MS = 10 * 60_000
const { devDependencies } = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'))

async function run(cwd, program, ...args) {
  try {
    return (await promisify(execFile)(program, args, { cwd, timeout: STEP_TIMEOUT_MS })).stdout.trim()
  } catch (error) {
    throw new Error(`${error.message}${error.stdout ?? ''}`, { cause: error })
  }
}

async function packed() {
  const folder = temporaryFolder()
  await run(ROOT, 'npm', 'pack', '--pack-destination', folder)
  return join(folder, readdirSync(folder)[0])
}

async function install(source) {
  const project = temporaryFolder()
  writeFileSync(join(project, 'package.json'), '{"private": true, "type": "module"}')
  const typescript = `typescript@${devDependencies.typescript}`
  await run(project, 'npm', 'install', '--no-audit', '--no-fund', '--prefer-offline', source, typescript)
  return project
}

async function useCommandLine(project) {
  const bin = join(project, 'node_modules/.bin/maepd')
  assert.ok(readdirSync(join(project, 'node_modules/maepd/dist/cli')).includes('bundle.cjs'))
  const [alice, bob] = ['alice', 'bob'].map((home) => run.bind(undefined, project, bin, '--home', home))
  for (const maepd of [alice, bob]) {
    await maepd('start', '--listen', '/ip4/127.0.0.1/tcp/0')
    defer(() => maepd('stop'))
  }
  await bob('join', await alice('invite', '--name', 'bob'), '--name', 'alice')
  await alice('send', 'bob', 'hello', '--wait')
  assert.deepEqual(JSON.parse(await bob('inbox', '--json')).messages[0].body, { text: 'hello' })

  const serving = ['--home', 'bob', 'serve', 'echo', '--allow', 'alice', '--', 'cat']
  const server = spawn(bin, serving, { cwd: project, stdio: ['ignore', 'pipe', 'inherit'] })
  const ended = once(server, 'close')
  defer(() => (server.kill(), ended))
  await Promise.race([once(server.stdout, 'data'), ended])
  assert.equal(await alice('call', 'bob', 'echo', '{"a": 1}'), '{"a":1}')
}

async function useLibrary(project) {
  const programs = { 'two-agents': '../../docs/examples/two-agents.ts', client: 'client.ts' }
  for (const [name, path] of Object.entries(programs))
    copyFileSync(new URL(path, import.meta.url), join(project, `${name}.ts`))
  for (const skipLibCheck of [true, false]) {
    const compilerOptions = { strict: true, target: 'ES2022', module: 'NodeNext', skipLibCheck }
    writeFileSync(join(project, 'tsconfig.json'), JSON.stringify({ compilerOptions }))
    await run(project, join(project, 'node_modules/.bin/tsc'))
  }
  assert.equal(await run(project, process.execPath, 'two-agents.js'), '42\nERR_METHOD_NOT_ALLOWED\nalice: done')
  assert.equal(await run(project, process.execPath, 'client.js'), '3 alice\nhello')
}

for (const [name, source] of Object.entries({ 'npm pack': packed, 'git URL': () => `git+${pathToFileURL(ROOT)}` })) {
  try {
    const project = await install(await source())
    console.log(`${name}: installed`)
    await useCommandLine(project)
    console.log(`${name}: the command line paired two daemons, sent a message and made a call`)
    await useLibrary(project)
    console.log(`${name}: strict TypeScript compiled, and did the same through createNode and connect`)
  } finally {
    await cleanUp()
  }
}
