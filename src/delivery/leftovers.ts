import type { Contacts } from '../contacts/contacts.js'
import type { Runtime } from '../runtime/runtime.js'
import type { IdTable } from '../store/id-table.js'
import type { Schedule } from '../store/schedule.js'
import { HOUR, MAX_TTL_SEC, SECOND } from '../wire/limits.js'
import type { Outbox } from './outbox.js'
import { LANES, queueName } from './outgoing.js'
import { DEDUPE_SLACK_MS } from './receiver.js'

/** By then its last dedupe record, which is deleted to the hour, has gone. */
const KEPT_AFTER_REMOVAL_MS = MAX_TTL_SEC * SECOND + DEDUPE_SLACK_MS + 2 * HOUR

interface LeftoverParts {
  contacts: Contacts
  outbox: Outbox
  schedule: Schedule
  runtime: Runtime
  seen: IdTable<1>
  dropRoute: (peerId: string) => void
}

/** Deletes the counters that are kept for each peer once it has been removed, or they would add up over the years. */
export function forgetRemovedPeers({ contacts, outbox, schedule, runtime, seen, dropRoute }: LeftoverParts): void {
  const forget = async (peerId: string): Promise<void> => {
    if (contacts.any(peerId) ?? contacts.reachable(peerId)) return
    dropRoute(peerId)
    for (const lane of LANES) outbox.queues.dropIfEmpty(queueName(peerId, lane))
    await seen.dropIfEmpty(peerId)
  }
  const plan = schedule.task('forget peer', (peerId) => runtime.run(() => forget(peerId)), HOUR)
  contacts.removed.on(({ peerId }) => plan(peerId, runtime.now() + KEPT_AFTER_REMOVAL_MS))
}
