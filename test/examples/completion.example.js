import assert from 'node:assert/strict'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { temporaryFolder } from '../support/cleanup.js'
import { startNode } from '../support/nodes.js'
import { hostDaemon } from '../support/sockets.js'
import { itWith, pathWithMaepd, run } from './programs.js'

const PRESS_TAB = fileURLToPath(new URL('press-tab.py', import.meta.url))

/** What is typed before Tab, and the last argument after it. */
const COMPLETIONS = {
  'maepd inb': 'inbox',
  'maepd contacts ren': 'rename',
  'maepd inbox --fol': '--follow',
  'maepd outbox --state del': 'delivered',
  'maepd outbox --state=exp': '--state=expired',
  'maepd config get log_l': 'log_level',
  'maepd send --topic news Zo': 'Zoë the bot',
  'maepd send Zoë\\ t': 'Zoë the bot',
  'maepd ping "Zoë t': 'Zoë the bot',
  'maepd serve sum --allow x ci@': 'ci@example',
  'maepd contacts import ali': 'alice.json',
  'maepd send bob ali': 'ali',
}

describe('completion', () => {
  for (const shell of ['bash', 'zsh', 'fish']) {
    itWith(shell)(`works at the Tab key of ${shell}`, async () => {
      const { home, node } = await hostDaemon()
      for (const name of ['Zoë the bot', 'ci@example'])
        await node.importCard(await (await startNode()).exportCard(), { name })
      const cwd = temporaryFolder()
      writeFileSync(join(cwd, 'alice.json'), '')
      const env = { PATH: pathWithMaepd(), MAEP_HOME: home, HOME: temporaryFolder(), TERM: 'dumb', LANG: 'C.UTF-8' }
      const lines = Object.keys(COMPLETIONS)
      const { stdout } = await run('python3', [PRESS_TAB, shell, ...lines], { cwd, env, timeout: 50_000 })
      const results = JSON.parse(stdout).map((words, index) => [lines[index], words.at(-1)])
      assert.deepEqual(Object.fromEntries(results), COMPLETIONS)
    })
  }
})
