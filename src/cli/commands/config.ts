import type { Command } from 'commander'
import type { Context } from '../context.js'
import { columns, jsonLine } from '../terminal.js'

const editing = (): Promise<typeof import('../../node/config-editing.js')> => import('../../node/config-editing.js')

export function addConfigCommands(program: Command, context: Context): void {
  const config = program.command('config').description('read and change config.json; no daemon is needed')
  const changed = (key: string, value: unknown): Promise<void> => {
    context.note('It takes effect when the daemon next starts.')
    return context.print({ [key]: value }, () => `${key} = ${jsonLine(value)}`)
  }

  config
    .command('get [key]')
    .description('show one setting, or all of them with what they do')
    .action(async (key?: string) => {
      const { getSetting, listSettings } = await editing()
      if (key !== undefined) {
        return context.print(await getSetting(context.home, key), (value) =>
          typeof value === 'string' ? value : jsonLine(value),
        )
      }
      const settings = await listSettings(context.home)
      const values = Object.fromEntries(settings.map(({ key, value }) => [key, value]))
      await context.print(values, () =>
        columns(settings.map(({ key, value, description }) => [key, jsonLine(value), description])),
      )
    })

  config
    .command('set')
    .description('change a setting')
    .argument('<key>')
    .argument('<value...>', 'JSON or plain text; several make a list')
    .action(async (key: string, words: string[]) =>
      changed(key, await (await editing()).setSetting(context.home, key, words)),
    )

  config
    .command('unset <key>')
    .description('return a setting to its default')
    .action(async (key: string) => changed(key, await (await editing()).unsetSetting(context.home, key)))
}
