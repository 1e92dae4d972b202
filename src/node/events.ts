import type { Audit } from '../contacts/audit.js'
import type { Delivery } from '../delivery/delivery.js'
import type { Outbox } from '../delivery/outbox.js'
import type { DeliveryState } from '../delivery/outgoing.js'
import type { Groups } from '../groups/groups.js'
import type { GroupEvent } from '../groups/parts.js'
import { Signal } from '../runtime/signal.js'
import type { Store } from '../store/store.js'
import type { Kind } from '../wire/envelope.js'
import type { ErrorObject } from '../wire/errors.js'

/** Events that may wait for one subscriber. They are news, not records: the outbox and the audit log have those. */
const MAX_UNREAD_EVENTS = 65_536

export type NodeEvent =
  | { type: 'delivery'; msg_id: string; to: string; kind: Kind; state: DeliveryState; error?: ErrorObject }
  | { type: 'peer'; peer_id: string; state: 'up' | 'down'; via?: string }
  | { type: 'audit' | 'alert'; action: string; peer_id?: string; details?: string }
  | { type: 'storage'; state: 'failed' | 'recovered'; details?: string }
  | GroupEvent
  | { type: 'overflow'; dropped: number }

/** Everything that a node announces, in one stream. */
export class Events {
  private readonly happened = new Signal<[NodeEvent]>()

  constructor(parts: { store: Store; outbox: Outbox; delivery: Delivery; audit: Audit; groups: Groups }) {
    const { store, outbox, delivery, audit, groups } = parts
    const emit = (event: NodeEvent): void => this.happened.emit(event)
    outbox.stateChanged.on(({ msgId, to, kind, state, error }) =>
      emit({ type: 'delivery', msg_id: msgId, to, kind, state, ...(error && { error }) }),
    )
    delivery.connectivity.on((peerId, via) =>
      emit(
        via ? { type: 'peer', peer_id: peerId, state: 'up', via } : { type: 'peer', peer_id: peerId, state: 'down' },
      ),
    )
    audit.recorded.on(({ seq, at, alert, ...entry }) => emit({ type: alert ? 'alert' : 'audit', ...entry }))
    groups.happened.on(emit)
    store.failed.on(({ details }) => emit({ type: 'storage', state: 'failed', details }))
    store.recovered.on(() => emit({ type: 'storage', state: 'recovered' }))
  }

  /** Collects from this moment on, and gives what has collected each time that it is pulled. */
  subscribe(signal: AbortSignal): AsyncGenerator<NodeEvent[]> {
    let unread: NodeEvent[] = []
    let dropped = 0
    const { happened } = this
    const unsubscribe = happened.on((event) => (unread.length < MAX_UNREAD_EVENTS ? unread.push(event) : dropped++))
    if (signal.aborted) unsubscribe()
    signal.addEventListener('abort', unsubscribe, { once: true })
    return (async function* () {
      for (;;) {
        if (unread.length === 0) await happened.next(signal)
        const events = dropped > 0 ? [...unread, { type: 'overflow' as const, dropped }] : unread
        unread = []
        dropped = 0
        yield events
      }
    })()
  }
}
