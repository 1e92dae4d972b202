import { homedir } from 'node:os'
import type { Command } from 'commander'
import { connect } from '../../api/connect.js'
import type { MaepNode } from '../../api/maep-node.js'
import { SECOND } from '../../wire/limits.js'
import { positionIn, type Candidate, type Position } from './position.js'
import type { Shell } from './scripts.js'
import { readTypedLine, type TypedLine } from './typed-line.js'

/** A key press must not hang on a daemon that does. */
const DAEMON_TIMEOUT_MS = 3 * SECOND
const FILE_PLACEHOLDERS = ['file', 'dir', 'path', 'command']
/** No shell gives a meaning to any of these but the space. Another name is not offered. */
const INERT = /^[\p{L}\p{M}\p{N} ._@:+/=-]+$/u

type Lookup = (node: MaepNode, options: { signal: AbortSignal }) => Promise<Candidate[]>

/** By the name of the argument, so a new command that takes a `<peer>` completes it with no more ado. */
const LOOKUPS: Record<string, Lookup> = {
  peer: async (node, options) =>
    (await node.request('contacts.list', {}, options)).contacts.map(({ name, trust_state: trust }) => ({
      value: name,
      description: trust,
    })),
  // Whoever made a group chose its name, so `INERT` may leave only its id.
  group: async (node, options) =>
    (await node.request('group.list', {}, options)).groups.map(({ name, group_id: id, state }) => ({
      value: INERT.test(name) && !name.startsWith('-') ? name : id,
      description: state,
    })),
}

/** What `maepd __complete` prints for a script of `scripts.ts`. `wordBreaks` is bash's COMP_WORDBREAKS. */
export async function answer(program: Command, shell: Shell, line: string, wordBreaks = ''): Promise<string[]> {
  const typed = readTypedLine(line)
  const position = positionIn(program, typed)
  if (FILE_PLACEHOLDERS.includes(position.placeholder ?? '')) return ['files']
  const { lead } = position
  const candidates = [...position.candidates, ...(await lookUp(position).catch(() => []))].filter(
    ({ value }) => INERT.test(value) && (lead + value).startsWith(typed.current),
  )
  const write = {
    bash: ({ value }: Candidate) => forBash(lead + value, typed, wordBreaks),
    zsh: ({ value, description }: Candidate) => value.replaceAll(':', '\\:') + (description ? `:${description}` : ''),
    fish: ({ value, description = '' }: Candidate) => `${lead}${value}\t${description}`,
  }
  return ['words', ...candidates.map(write[shell])]
}

async function lookUp({ command, placeholder = '', home }: Position): Promise<Candidate[]> {
  if (placeholder === 'key' && command.parent?.name() === 'config') {
    const { configSchema } = await import('../../node/config.js')
    return Object.entries(configSchema.shape).map(([value, { description }]) => ({ value, description }))
  }
  const lookup = LOOKUPS[placeholder]
  if (!lookup) return []
  const node = await connect({ home: home?.replace(/^(~|\$HOME)(?=\/|$)/, () => homedir()) })
  try {
    return await lookup(node, { signal: AbortSignal.timeout(DAEMON_TIMEOUT_MS) })
  } finally {
    await node.close()
  }
}

/** Bash replaces only what follows an open quote or its last word break, and inserts a candidate as it is. */
function forBash(word: string, { current, quotedFrom }: TypedLine, wordBreaks: string): string {
  if (quotedFrom !== undefined) return word.slice(quotedFrom)
  const lastBreak = current.split('').findLastIndex((char) => char !== ' ' && wordBreaks.includes(char))
  // It keeps an "@" in the word that it replaces.
  return word.slice(current[lastBreak] === '@' ? lastBreak : lastBreak + 1).replaceAll(' ', '\\ ')
}
