// MKSKIPPED: Double Ratchet §2.6, with the bounds of §6.4.
import { MaepError } from '../../wire/errors.js'
import { DAY } from '../../wire/limits.js'
import { advance, messageKey, type Chain, type MessageKey } from './chain.js'

/** More than a sender keeps in flight, and only milliseconds of work for a forged counter. */
export const MAX_SKIP = 2000
export const MAX_SKIPPED_KEYS = 2000
/** Short, because a message whose key is gone is refused and sealed again, not lost. */
export const MAX_SKIPPED_KEY_AGE_MS = 2 * DAY

/** Keys of messages that have not come yet, by `slotOf`, oldest first. A map is never changed, only replaced. */
export type SkippedKeys = ReadonlyMap<string, { readonly key: MessageKey; readonly skippedAt: number }>

export const NO_SKIPPED_KEYS: SkippedKeys = new Map()

export function slotOf(ratchetKey: Buffer, index: number): string {
  return `${ratchetKey.toString('base64url')}:${index}`
}

/** SkipMessageKeys: moves a chain on to `index`, and keeps the keys that it passes. */
export function skipTo(
  index: number,
  from: { chain: Chain; ratchetKey: Buffer; skipped: SkippedKeys },
  now: number,
): { chain: Chain; skipped: SkippedKeys } {
  let { chain } = from
  if (index <= chain.index) return from
  if (index - chain.index > MAX_SKIP) {
    throw new MaepError('ERR_RATCHET_STATE_INVALID', `The message is more than ${MAX_SKIP} ahead of the session.`)
  }
  const skipped = new Map(from.skipped)
  for (; chain.index < index; chain = advance(chain)) {
    skipped.set(slotOf(from.ratchetKey, chain.index), { key: messageKey(chain), skippedAt: now })
  }
  for (const oldest of skipped.keys()) {
    if (skipped.size <= MAX_SKIPPED_KEYS) break
    skipped.delete(oldest)
  }
  return { chain, skipped }
}

export function withoutSlot(skipped: SkippedKeys, slot: string): SkippedKeys {
  const rest = new Map(skipped)
  rest.delete(slot)
  return rest
}

export function withoutAged(skipped: SkippedKeys, now: number): SkippedKeys {
  return new Map([...skipped].filter(([, { skippedAt }]) => now - skippedAt < MAX_SKIPPED_KEY_AGE_MS))
}
