// The manual against the product: its commands, settings, scripts and links must exist.
import assert from 'node:assert/strict'
import { existsSync, readdirSync, readFileSync } from 'node:fs'
import { buildProgram } from '../../dist/cli/main.js'
import { parseConfig } from '../../dist/node/config.js'

const ROOT = new URL('../../', import.meta.url)
const read = (url) => readFileSync(url, 'utf8')
const names = readdirSync(new URL('docs', ROOT)).filter((name) => name.endsWith('.md'))
const pages = ['README.md', ...names.map((name) => `docs/${name}`)].map((path) => {
  const url = new URL(path, ROOT)
  return { path, url, text: read(url) }
})

/** The words after each `maepd` in a page's shell blocks. */
function commandsOf(text) {
  const script = [...text.matchAll(/^ *```sh\n(.*?)^ *```/gms)].map(([, block]) => block).join('\n')
  const lines = script.replace(/\\\n/g, ' ').replace(/(^|\s)#.*/gm, '')
  return [...lines.matchAll(/(?<=^|[\s(])maepd((?: +(?:"[^"]*"|'[^']*'|[^\s|&;<>)]+))+)/g)].map(([, words]) =>
    words.match(/"[^"]*"|'[^']*'|\S+/g).map((word) => word.replace(/^(["'])(.*)\1$/s, '$2')),
  )
}

function* treeOf(command) {
  yield command
  for (const child of command.commands) yield* treeOf(child)
}

/** Checks names and counts. The values are often placeholders. */
function inertProgram() {
  const program = buildProgram()
  for (const command of treeOf(program)) {
    command.configureOutput({ writeOut() {}, writeErr() {} })
    if (command.commands.length === 0) command.action(() => {})
    for (const each of [...command.options, ...command.registeredArguments]) each.argParser(undefined)
  }
  return program
}

function anchorsOf(text) {
  const headings = [...text.matchAll(/^#+ (.*)/gm)]
  return headings.map(([, title]) =>
    title
      .toLowerCase()
      .replace(/[^\w\- ]/g, '')
      .replaceAll(' ', '-'),
  )
}

describe('the manual', () => {
  it('shows only commands and options that exist', () => {
    const commands = pages.flatMap(({ path, text }) => commandsOf(text).map((words) => ({ path, words })))
    assert.ok(commands.length > 60)
    for (const { path, words } of commands)
      assert.doesNotThrow(() => inertProgram().parse(words, { from: 'user' }), `${path}: maepd ${words.join(' ')}`)
  })

  it('has every option of every command', () => {
    const all = pages.map(({ text }) => text).join('\n')
    const flags = [...treeOf(buildProgram())].flatMap((command) => command.options.map(({ long }) => long))
    assert.deepEqual(
      [...new Set(flags)].filter((flag) => !all.includes(flag)),
      [],
    )
  })

  it('sets only settings that exist, and runs only scripts that exist', () => {
    const { scripts } = JSON.parse(read(new URL('package.json', ROOT)))
    for (const { path, text } of pages) {
      for (const [, script] of text.matchAll(/npm run (?:-s )?([a-z][\w:-]*)/g))
        assert.ok(scripts[script], `${path}: ${script}`)
      for (const [, key] of text.matchAll(/maepd config set ([a-z]\w*)/g)) parseConfig({ [key]: undefined }, path)
    }
  })

  it('has no broken link, and no page that the README leaves out', () => {
    for (const { path, url, text } of pages) {
      for (const [, target] of text.matchAll(/\]\((?!https?:)([^)\s]+)\)/g)) {
        const { hash, pathname } = new URL(target, url)
        const file = new URL(pathname, url)
        assert.ok(existsSync(file), `${path}: ${target}`)
        if (hash) assert.ok(anchorsOf(read(file)).includes(hash.slice(1)), `${path}: ${target}`)
      }
    }
    assert.deepEqual(
      names.filter((name) => !pages[0].text.includes(`(docs/${name})`)),
      [],
    )
  })
})
