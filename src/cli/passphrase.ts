import { MaepError } from '../wire/errors.js'
import { readText } from './arguments.js'

export interface PassphraseSource {
  /** The file that the option gave, if it was given. */
  file: string | undefined
  option: string
  variable: string
}

export const STORE_PASSPHRASE_OPTION = [
  '--passphrase-file <file>',
  "read the store's passphrase from a file (or set MAEP_PASSPHRASE)",
] as const

export const storePassphrase = (file?: string): PassphraseSource => ({
  file,
  option: '--passphrase-file',
  variable: 'MAEP_PASSPHRASE',
})

/** From the file, else from the environment. There is no option for the passphrase itself: others can read argv. */
export async function givenPassphrase({ file, variable }: PassphraseSource): Promise<string | undefined> {
  const given = file === undefined ? process.env[variable] || undefined : await readText(file)
  // Space around it is an editor's doing, and must not lock its owner out.
  const passphrase = given?.trim()
  if (passphrase === '')
    throw new MaepError('ERR_PASSPHRASE', `${file ?? variable} is empty. Put the passphrase in it.`)
  return passphrase
}

/** As given, or else asked for. A new one is asked for twice. */
export async function needPassphrase(
  source: PassphraseSource,
  question: string,
  { isNew = false } = {},
): Promise<string> {
  const given = await givenPassphrase(source)
  if (given !== undefined) return given
  if (!process.stdin.isTTY) {
    throw new MaepError(
      'ERR_PASSPHRASE',
      `${question} is needed, and there is no terminal to ask on. Give it with ${source.option} or ${source.variable}.`,
    )
  }
  const answer = await ask(`${question}: `)
  if (isNew && answer !== (await ask('Once more: ')))
    throw new MaepError('ERR_PASSPHRASE', 'The two differ. Nothing was changed.')
  return answer
}

async function ask(question: string): Promise<string> {
  const { createInterface } = await import('node:readline')
  // With no output stream, nothing that is typed is echoed.
  const lines = createInterface({ input: process.stdin, terminal: true })
  process.stderr.write(question)
  try {
    for await (const line of lines) return line.trim()
    throw new MaepError('ERR_CANCELLED', 'No passphrase was given. Nothing was changed.')
  } finally {
    lines.close()
    process.stderr.write('\n')
  }
}

/** For child processes, which have no use for our secrets. */
export function environmentWithoutPassphrases(): NodeJS.ProcessEnv {
  return Object.fromEntries(Object.entries(process.env).filter(([name]) => !/^MAEP_.*PASSPHRASE$/.test(name)))
}
