import type { Runtime } from '../../../runtime/runtime.js'
import type { Store } from '../../../store/store.js'
import { Table } from '../../../store/table.js'
import { DAY, MINUTE } from '../../../wire/limits.js'

const FIRST_TRUST_MS = 10 * MINUTE
const TRUST_GROWTH = 6
/** A record is kept this long after its trust has ended, so that the next copy is trusted for longer. */
const AFTERLIFE_MS = DAY

interface Deposit {
  url: string
  copies: number
  trustedUntil: number
}

/**
 * Which of our messages a courier has accepted. It cannot be asked whether it still has them, so its 202 is trusted
 * for a while, and a message that is still unacknowledged by then goes again, to be trusted six times as long.
 */
export class Deposits {
  private readonly rows: Table<Deposit>

  constructor(
    store: Store,
    private readonly runtime: Runtime,
  ) {
    this.rows = new Table(store, 'courier-deposit', { sealed: true })
  }

  note(peerId: string, url: string, msgId: string): void {
    const earlier = this.rows.get(`${peerId}/${msgId}`)
    const copies = earlier?.url === url ? earlier.copies + 1 : 1
    const trustedUntil = this.runtime.now() + FIRST_TRUST_MS * TRUST_GROWTH ** (copies - 1)
    this.rows.put(`${peerId}/${msgId}`, { url, copies, trustedUntil })
  }

  /** The peer has fetched these, so the courier has them no more. */
  forget(peerId: string, msgIds: readonly string[]): void {
    for (const msgId of msgIds) if (this.rows.get(`${peerId}/${msgId}`)) this.rows.delete(`${peerId}/${msgId}`)
  }

  async heldAt(peerId: string, url: string): Promise<string[]> {
    const msgIds = []
    for await (const [key, deposit] of this.rows.entries({ prefix: `${peerId}/` })) {
      if (deposit.url === url && deposit.trustedUntil > this.runtime.now()) msgIds.push(key.slice(peerId.length + 1))
    }
    return msgIds
  }

  async sweep(): Promise<void> {
    for await (const [key, { trustedUntil }] of this.rows.entries()) {
      if (trustedUntil + AFTERLIFE_MS < this.runtime.now()) this.rows.delete(key)
    }
  }
}
