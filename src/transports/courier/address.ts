import { MaepError } from '../../wire/errors.js'

const URL_PARTS = /^courier:\/\/(?:\[([0-9a-f:.]+)\]|([\w.-]{1,253})):(\d{1,5})((?:\/[0-9a-f]{64}){0,2})\/?$/i

export interface CourierAddress {
  host: string
  port: number
  /** Without it, a client believes the key that answers. */
  courierKey?: Buffer
}

export interface MemberAddress extends CourierAddress {
  memberKey: Buffer
}

/** `courier://HOST:PORT[/COURIER_KEY]` */
export function parseCourierUrl(url: string): CourierAddress {
  const parts = split(url)
  if (!parts || parts.keys.length > 1) throw notAnAddress(url, 'a courier', '[/COURIER_KEY]')
  return { host: parts.host, port: parts.port, courierKey: parts.keys[0] }
}

/** `courier://HOST:PORT[/COURIER_KEY]/MEMBER_KEY` */
export function parseMemberUrl(url: string): MemberAddress {
  const parts = split(url)
  const memberKey = parts?.keys.pop()
  if (!parts || !memberKey) throw notAnAddress(url, "a courier's member", '[/COURIER_KEY]/MEMBER_KEY')
  return { host: parts.host, port: parts.port, courierKey: parts.keys[0], memberKey }
}

/** The URL of a courier, or of one of its members. */
export function formatCourierUrl({ host, port, courierKey }: CourierAddress, memberKey?: Buffer): string {
  const path = [courierKey, memberKey].map((key) => (key ? `/${key.toString('hex')}` : '')).join('')
  return `courier://${host.includes(':') ? `[${host}]` : host}:${port}${path}`
}

function split(url: string): { host: string; port: number; keys: Buffer[] } | undefined {
  const [, bracketed, plain, digits, path = ''] = URL_PARTS.exec(url) ?? []
  const host = (bracketed ?? plain)?.toLowerCase()
  const port = Number(digits)
  if (host === undefined || port < 1 || port > 65_535) return undefined
  const keys = path.split('/').slice(1)
  return { host, port, keys: keys.map((key) => Buffer.from(key, 'hex')) }
}

function notAnAddress(url: string, ofWhat: string, path: string): MaepError {
  return new MaepError(
    'ERR_INVALID_PARAMS',
    `${JSON.stringify(url.slice(0, 200))} is not the address of ${ofWhat}. Write courier://HOST:PORT${path}, where a key is 64 hex digits.`,
  )
}
