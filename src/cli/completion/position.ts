import type { Argument, Command, Option } from 'commander'
import type { TypedLine } from './typed-line.js'

export interface Candidate {
  value: string
  description?: string
}

/** What may stand at the cursor. */
export interface Position {
  command: Command
  /** Known from the tree of commands alone. */
  candidates: Candidate[]
  /** The name of the argument or option value that is due, such as "peer" or "file". */
  placeholder?: string
  /** What of the current word comes before the value, as in "--state=". */
  lead: string
  home?: string
}

/** Walks the tree of commands as the parser would. */
export function positionIn(program: Command, { words, current }: TypedLine): Position {
  let command = program
  let operands = 0
  let optionsEnded = false
  let awaiting: Option | undefined
  let needsValue = false
  let home: string | undefined
  const take = (option: Option | undefined, value: string): void => {
    if (option?.long === '--home') home = value
    if (!option?.variadic) awaiting = undefined
    needsValue = false
  }
  for (const word of words) {
    const isOption = !optionsEnded && /^-./.test(word)
    if (awaiting && (needsValue || !isOption)) take(awaiting, word)
    else if (isOption) {
      const [flag, value] = splitOption(word)
      const option = optionOf(command, flag)
      optionsEnded = word === '--'
      needsValue = option?.required === true && value === undefined
      awaiting = needsValue ? option : undefined
      if (value !== undefined) take(option, value)
    } else {
      const next = operands === 0 ? command.commands.find((each) => each.name() === word) : undefined
      if (next) command = next
      else if (word !== 'help' || command.commands.length === 0) operands++
    }
  }

  const here = { command, home, lead: '' }
  if (!optionsEnded && !needsValue && current.startsWith('-')) {
    const [flag, value] = splitOption(current)
    if (value !== undefined) return { ...here, ...valuesOf(optionOf(command, flag)), lead: `${flag}=` }
    const flags = optionsOf(command).map(({ long = '', description }) => ({ value: long, description }))
    return { ...here, candidates: flags }
  }
  if (awaiting) return { ...here, ...valuesOf(awaiting) }
  const last = command.registeredArguments.at(-1)
  const values = valuesOf(command.registeredArguments[operands] ?? (last?.variadic ? last : undefined))
  const subcommands = operands === 0 ? command.createHelp().visibleCommands(command) : []
  const named = subcommands.map((each) => ({ value: each.name(), description: each.description() }))
  return { ...here, ...values, candidates: [...named, ...values.candidates] }
}

function splitOption(word: string): [flag: string, value?: string] {
  const at = word.indexOf('=')
  return at === -1 ? [word] : [word.slice(0, at), word.slice(at + 1)]
}

function optionsOf(command: Command): Option[] {
  const help = Object.assign(command.createHelp(), { showGlobalOptions: true })
  return [...help.visibleOptions(command), ...help.visibleGlobalOptions(command)]
}

function optionOf(command: Command, flag: string): Option | undefined {
  return optionsOf(command).find(({ long, short }) => flag === long || flag === short)
}

function valuesOf(slot: Argument | Option | undefined): Pick<Position, 'candidates' | 'placeholder'> {
  const placeholder = slot && ('flags' in slot ? /[<[](\w+)/.exec(slot.flags)?.[1] : slot.name())
  return { candidates: (slot?.argChoices ?? []).map((value) => ({ value })), placeholder }
}
