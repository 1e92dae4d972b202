import { MINUTE } from '../../../wire/limits.js'

/** How far the timestamp of an envelope or a request may be from the reader's clock, either way. */
export const MAX_SKEW_MS = 5 * MINUTE

const ISO_TIME = /^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(?:\.\d{1,9})?(?:Z|[+-]\d\d:\d\d)$/
const RELAY_TIME = /^\d{4}-\d\d-\d\d \d\d:\d\d:\d\d$/

export function isoTime(time: number): string {
  return new Date(time).toISOString()
}

/** The form of `createdAt`, `since` and `addedAt`: UTC, with no mark that says so. */
export function relayTime(time: number): string {
  return isoTime(time).slice(0, 19).replace('T', ' ')
}

/** Reads ISO 8601 with a zone. Date.parse alone takes almost anything, and takes a time without a zone as local. */
export function parseIsoTime(text: string): number | undefined {
  const time = ISO_TIME.test(text) ? Date.parse(text) : NaN
  return Number.isNaN(time) ? undefined : time
}

/** Reads either form that a relay writes. */
export function parseRelayTime(text: string): number | undefined {
  return parseIsoTime(RELAY_TIME.test(text) ? `${text.replace(' ', 'T')}Z` : text)
}

export function isFresh(timestamp: string, now: number): boolean {
  const time = parseIsoTime(timestamp)
  return time !== undefined && Math.abs(time - now) <= MAX_SKEW_MS
}
