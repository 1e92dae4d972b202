import { RESTART_DELAY_SEC, type Service, type Unit } from './unit.js'

const ENTITIES: Record<string, string> = { '&': '&amp;', '<': '&lt;', '>': '&gt;' }

/** No file is named for the output: launchd would never rotate it, and the daemon has a log of its own. */
export function launchdUnit({ name, command, surroundings, user }: Service): Unit {
  const label = `local.${name}`
  const members = [
    `<key>Label</key>${string(label)}`,
    user !== undefined && `<key>UserName</key>${string(user)}`,
    '<key>ProgramArguments</key>',
    '<array>',
    ...command.map((word) => `  ${string(word)}`),
    '</array>',
    surroundings && `<key>WorkingDirectory</key>${string(surroundings.folder)}`,
    surroundings && `<key>EnvironmentVariables</key><dict><key>PATH</key>${string(surroundings.path)}</dict>`,
    '<key>RunAtLoad</key><true/>',
    '<!-- After "maepd stop" it stays stopped. -->',
    '<key>KeepAlive</key><dict><key>SuccessfulExit</key><false/></dict>',
    `<key>ThrottleInterval</key><integer>${RESTART_DELAY_SEC}</integer>`,
  ]
  const path = `${user === undefined ? '~/Library/LaunchAgents' : '/Library/LaunchDaemons'}/${label}.plist`
  return {
    path,
    unit: [
      '<?xml version="1.0" encoding="UTF-8"?>',
      '<!DOCTYPE plist PUBLIC "-//Apple//DTD PLIST 1.0//EN" "http://www.apple.com/DTDs/PropertyList-1.0.dtd">',
      '<plist version="1.0">',
      '<dict>',
      ...members.flatMap((line) => (line ? `  ${line}` : [])),
      '</dict>',
      '</plist>',
    ].join('\n'),
    install: [
      user === undefined ? `launchctl bootstrap gui/$(id -u) ${path}` : `sudo launchctl bootstrap system ${path}`,
    ],
  }
}

function string(text: string): string {
  return `<string>${text.replace(/[&<>]/g, (char) => ENTITIES[char] as string)}</string>`
}
