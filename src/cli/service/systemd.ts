import { RESTART_DELAY_SEC, type Service, type Unit } from './unit.js'

/** systemd refuses these in the name of a program, however they are quoted, and does not undo "$$" there. */
const NOT_IN_A_PROGRAM = /["'\\$*?[]/

export function systemdUnit({ name, command, surroundings, user }: Service): Unit {
  const words = NOT_IN_A_PROGRAM.test(command[0]) ? ['/usr/bin/env', ...command] : command
  const ofSystem = user !== undefined
  const lines = [
    '[Unit]',
    `Description=${name}: private, reliable RPC and messaging between agents`,
    ofSystem && 'Wants=network-online.target',
    ofSystem && 'After=network-online.target',
    '# Never give up: an address or a disk may come back.',
    'StartLimitIntervalSec=0',
    '',
    '[Service]',
    'Type=exec',
    ofSystem && `User=${user}`,
    `ExecStart=${words.map((word) => quoted(word).replaceAll('$', '$$$$')).join(' ')}`,
    // This setting knows no quotes. The final slash keeps a space or a backslash at the end from being lost.
    surroundings && `WorkingDirectory=${surroundings.folder.replaceAll('%', '%%').replace(/\/?$/, '/')}`,
    surroundings && `Environment=${quoted(`PATH=${surroundings.path}`)}`,
    '# After "maepd stop" it stays stopped. Exit code 2 is wrong usage, which no restart mends.',
    'Restart=on-failure',
    'RestartPreventExitStatus=2',
    `RestartSec=${RESTART_DELAY_SEC}`,
    '# maepd stops its own children, so that it knows which of them did not finish.',
    'KillMode=mixed',
    'NoNewPrivileges=yes',
    '',
    '[Install]',
    `WantedBy=${ofSystem ? 'multi-user' : 'default'}.target`,
  ]
  const systemctl = ofSystem ? 'sudo systemctl' : 'systemctl --user'
  return {
    path: `${ofSystem ? '/etc/systemd/system' : '~/.config/systemd/user'}/${name}.service`,
    unit: lines.filter((line) => typeof line === 'string').join('\n'),
    install: [
      `${systemctl} daemon-reload`,
      `${systemctl} enable --now ${name}`,
      ...(ofSystem ? [] : ['loginctl enable-linger']),
    ],
  }
}

/** See "Quoting" in systemd.syntax(7), and "Specifiers" in systemd.unit(5). */
function quoted(word: string): string {
  if (/^[\w@+=:,./-]+$/.test(word)) return word
  const escaped = word.replace(/["\\]/g, '\\$&').replaceAll('%', '%%').replaceAll('\n', '\\n').replaceAll('\t', '\\t')
  return `"${escaped}"`
}
