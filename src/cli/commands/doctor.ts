import { existsSync } from 'node:fs'
import type { Command } from 'commander'
import { fail, ok, warn, type Finding } from '../../node/diagnosis/finding.js'
import { logPath } from '../../node/home.js'
import { packageVersion } from '../../node/version.js'
import { hasSymbol } from '../../wire/errors.js'
import { toned } from '../colour.js'
import { ExitCode, type Context } from '../context.js'
import { columns, counted } from '../terminal.js'

const TONES = { ok: 'good', warn: 'warn', fail: 'bad' } as const

export function addDoctorCommand(program: Command, context: Context): void {
  program
    .command('doctor [peer]')
    .description('check this node, and each route to a contact, and say what to do')
    .action(async (peer: string | undefined) => {
      const { checkFiles } = await import('../../node/diagnosis/files.js')
      const findings = await checkFiles(context.home)
      // There is no socket to look for in a home that cannot be used.
      if (findings.length > 1 || findings[0]?.state !== 'fail') findings.push(...(await askDaemon(context, peer)))
      await context.print({ findings }, () => describe(findings))
      if (findings.some(({ state }) => state === 'fail')) throw new ExitCode(1)
    })
}

async function askDaemon(context: Context, peer: string | undefined): Promise<Finding[]> {
  try {
    return await context.withNode(async (node) => {
      const { version, pid } = await node.status()
      const running = `maepd ${version} is running (pid ${pid}).`
      const restart = 'Restart it with "maepd stop" and "maepd start".'
      const asked = node.request('node.diagnose', { peer }).catch((error: unknown) => {
        if (!hasSymbol(error, 'ERR_METHOD_NOT_FOUND')) throw error
      })
      const answer = await context.waitFor(peer === undefined ? 'Checking' : `Trying each route to ${peer}`, asked)
      const isCurrent = answer && version === packageVersion()
      const daemon = isCurrent ? ok('daemon', running) : warn('daemon', `${running} This command is newer.`, restart)
      return [daemon, ...(answer?.findings ?? [])]
    })
  } catch (error) {
    if (!hasSymbol(error, 'ERR_NO_DAEMON')) throw error
    const log = logPath(context.home)
    const advice = existsSync(log) ? `If it stopped by itself, ${log} says why.` : 'Start it, and run doctor again.'
    return [fail('daemon', error.details, advice)]
  }
}

function describe(findings: Finding[]): string {
  const rows = findings.flatMap(({ check, state, details, advice }) => [
    [toned(TONES[state], state), check, details],
    ...(advice === undefined ? [] : [['', '', `-> ${advice}`]]),
  ])
  const count = (wanted: Finding['state']): number => findings.filter(({ state }) => state === wanted).length
  const [failures, warnings] = [count('fail'), count('warn')]
  const verdict =
    failures + warnings === 0 ? 'All is well' : `${counted(failures, 'failure')}, ${counted(warnings, 'warning')}`
  return `${columns(rows)}\n\n${verdict}.`
}
