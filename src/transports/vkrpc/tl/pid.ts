import { isIPv4 } from 'node:net'
import type { TlReader } from './reader.js'
import type { TlWriter } from './writer.js'

/** net.Pid: one run of a process, at one address. */
export interface Pid {
  /** IPv4, dotted. */
  readonly ip: string
  readonly port: number
  /** The low 16 bits of the process id. */
  readonly pid: number
  /** When it started, in Unix seconds. */
  readonly utime: number
}

export const NO_PID: Pid = { ip: '0.0.0.0', port: 0, pid: 0, utime: 0 }

const STARTED_AT = Math.floor(Date.now() / 1000 - process.uptime())

export function ownPid(ip = NO_PID.ip, port = 0): Pid {
  return { ip: ipToText(ipToNumber(ip)), port, pid: process.pid & 0xffff, utime: STARTED_AT }
}

/** Bare: 12 bytes. */
export function readPid(reader: TlReader): Pid {
  const ip = ipToText(reader.nat())
  const portAndPid = reader.nat()
  return { ip, port: portAndPid & 0xffff, pid: portAndPid >>> 16, utime: reader.nat() }
}

export function writePid(writer: TlWriter, { ip, port, pid, utime }: Pid): TlWriter {
  return writer
    .nat(ipToNumber(ip))
    .nat(pid * 0x10000 + port)
    .nat(utime)
}

/** 127.0.0.1 is 0x7f000001, also when a dual-stack socket shows it as IPv6. Any other kind of address counts as 0. */
export function ipToNumber(address: string): number {
  const ip = address.replace(/^::ffff:/i, '')
  return isIPv4(ip) ? ip.split('.').reduce((sum, part) => sum * 256 + Number(part), 0) : 0
}

export function ipToText(ip: number): string {
  return [24, 16, 8, 0].map((shift) => (ip >>> shift) & 0xff).join('.')
}
