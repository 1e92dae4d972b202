// Two real daemons on loopback, driven through the command line. Run it with `npm run demo`.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'

const BIN = fileURLToPath(new URL('../../bin/maepd.js', import.meta.url))
const LOOPBACK = '/ip4/127.0.0.1/tcp/0'
const SUM = 'const { a, b } = JSON.parse(fs.readFileSync(0)); a + b'

const folder = mkdtempSync(join(tmpdir(), 'maepd-demo-'))
const children = []
let interrupted = false

/** Starts a command and shows it, with its output. */
function launch(who, args) {
  if (interrupted) throw new Error('Interrupted.')
  console.log(`${who}$ maepd ${args.map((arg) => (/^[\w./-]+$/.test(arg) ? arg : `'${arg}'`)).join(' ')}`)
  const env = { ...process.env, MAEP_HOME: join(folder, who) }
  const child = spawn(process.execPath, [BIN, ...args], { env, stdio: ['ignore', 'pipe', 'pipe'] })
  const output = { stdout: '', stderr: '' }
  for (const name of ['stdout', 'stderr']) child[name].setEncoding('utf8').on('data', (text) => (output[name] += text))
  child.stdout.on('data', (text) => process.stdout.write(text.replace(/^(?=.)/gm, '    ')))
  const closed = once(child, 'close')
  children.push({ child, closed })
  const ended = closed.then(([code]) => {
    if (code !== 0) throw new Error(`"maepd ${args[0]}" failed. ${output.stderr}`)
    return output.stdout.trim()
  })
  return { child, ended }
}

/** Runs a command to its end, and gives its output. */
function run(who, ...args) {
  return launch(who, args).ended
}

/** Leaves a command running once it has said that it is ready, and gives a function that stops it. */
async function keep(who, ...args) {
  const { child, ended } = launch(who, args)
  await Promise.race([once(child.stdout, 'data'), ended])
  return () => (child.kill(), ended)
}

function step(title) {
  console.log(`\n# ${title}`)
}

async function demo() {
  step('Each agent runs a daemon.')
  await keep('alice', 'run', '--listen', LOOPBACK)
  const stopBob = await keep('bob', 'run', '--listen', LOOPBACK)

  step('One token pairs them.')
  await run('bob', 'join', await run('alice', 'invite', '--name', 'bob'), '--name', 'alice')

  step('A message.')
  await run('alice', 'send', 'bob', 'The build is green.', '--wait')
  await run('bob', 'inbox', '--ack')

  step('A call. Any command can be a method.')
  const stopServing = await keep('bob', 'serve', 'sum', '--allow', 'alice', '--', 'node', '-p', SUM)
  await run('alice', 'call', 'bob', 'sum', '{"a": 2, "b": 40}')
  await stopServing()

  step('Bob stops. A message waits on disk until he is back.')
  await stopBob()
  const later = ['send', 'bob', 'Read this when you wake.', '--key', 'wake']
  await run('alice', ...later)
  await keep('bob', 'run', '--listen', LOOPBACK)

  step('Sending again with the same key sends nothing new.')
  await run('alice', ...later, '--wait')
  await run('bob', 'inbox', '--ack')
}

function stopAll() {
  for (const { child } of children) child.kill()
  return Promise.all(children.map(({ closed }) => closed))
}

function interrupt() {
  interrupted = true
  stopAll()
}

for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, interrupt)
process.stdout.on('error', interrupt)
try {
  await demo()
} catch (error) {
  if (!interrupted) console.error(error.message)
  process.exitCode = interrupted ? 130 : 1
} finally {
  await stopAll()
  rmSync(folder, { recursive: true, force: true })
  console.log('\nThe daemons have stopped, and their homes are removed.')
}
