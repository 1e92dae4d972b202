import { Argument, type Command } from 'commander'
import { readText } from '../arguments.js'
import { SCRIPTS, type Shell } from '../completion/scripts.js'
import type { Context } from '../context.js'

const COMPLETION_HELP = `
  bash   in ~/.bashrc:                 eval "$(maepd completion bash)"
  zsh    in ~/.zshrc, after compinit:  eval "$(maepd completion zsh)"
  fish   maepd completion fish > ~/.config/fish/completions/maepd.fish`

export function addCompletionCommands(program: Command, context: Context): void {
  const shellArgument = (): Argument => new Argument('<shell>').choices(Object.keys(SCRIPTS))

  program
    .command('completion')
    .description('print a script that completes commands, options and contact names in bash, zsh or fish')
    .addArgument(shellArgument())
    .addHelpText('after', COMPLETION_HELP)
    .action((shell: Shell) => context.print({ shell, script: SCRIPTS[shell] }, ({ script }) => script))

  program
    .command('__complete', { hidden: true })
    .addArgument(shellArgument())
    .argument('[word_breaks]')
    .action(async (shell: Shell, wordBreaks?: string) => {
      const { answer } = await import('../completion/answer.js')
      await context.print(await answer(program, shell, await readText('-'), wordBreaks), (lines) => lines.join('\n'))
    })
}
