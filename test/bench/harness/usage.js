import { execFileSync } from 'node:child_process'
import { readFileSync } from 'node:fs'

const TICKS_PER_SECOND = 100

/** Another process's resident memory, and the processor time of all its threads so far. */
export function usageOf(pid) {
  if (process.platform === 'linux') {
    const kibibytes = /VmRSS:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1]
    const [user, system] = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ').at(-1).split(' ').slice(11)
    return { residentMb: (kibibytes * 1024) / 1e6, cpuSeconds: (Number(user) + Number(system)) / TICKS_PER_SECOND }
  }
  const [kibibytes, time] = execFileSync('ps', ['-o', 'rss=,time=', '-p', `${pid}`], { encoding: 'utf8' })
    .trim()
    .split(/\s+/)
  return {
    residentMb: (kibibytes * 1024) / 1e6,
    cpuSeconds: time.split(':').reduce((sum, part) => sum * 60 + Number(part), 0),
  }
}
