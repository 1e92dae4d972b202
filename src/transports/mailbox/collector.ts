import type { TransportHost } from '../../delivery/transport.js'
import { Chore } from '../../runtime/chore.js'
import { Timer } from '../../runtime/timer.js'
import { hasSymbol } from '../../wire/errors.js'
import { Fields } from '../../wire/fields.js'
import { MAX_FRAME_BYTES, SECOND } from '../../wire/limits.js'
import { MAX_ENVELOPES_PER_PAGE, type RelaySession } from './relay-session.js'

/** How soon mail that had to stay at the relay, because the inbox or the disk was full, is tried again. */
const SECOND_HELPING_MS = 5 * SECOND

/** Empties our mailbox on one relay. An envelope is removed there only after it is on our disk. */
export class Collector {
  private readonly chore = new Chore(() => this.fetchAll())
  private readonly retry: Timer
  /** Everything up to here has been offered to the inbox. */
  private after = 0

  constructor(
    private readonly session: RelaySession,
    private readonly host: TransportHost,
    signal: AbortSignal,
    private readonly fail: (error: unknown) => void,
  ) {
    this.retry = new Timer(host.runtime, () => {
      this.after = 0
      return this.collect()
    })
    signal.addEventListener('abort', () => this.retry.clear())
  }

  get running(): Promise<void> | undefined {
    return this.chore.running
  }

  /** It never rejects. */
  collect(): Promise<void> {
    return this.chore
      .run()
      .catch((error: unknown) => (hasSymbol(error, 'ERR_STORAGE') ? this.comeBack() : this.fail(error)))
  }

  private async fetchAll(): Promise<void> {
    for (;;) {
      const { after } = this
      const items = readItems(await this.session.request('fetch', { after }), after)
      if (items.length === 0) return
      const done = await this.host.receiveStored(items)
      const seqs = items.filter((_item, index) => done[index]).map(({ seq }) => seq)
      if (seqs.length > 0) await this.session.request('remove', { seqs })
      if (seqs.length < items.length) this.comeBack()
      if (this.after === after) this.after = (items.at(-1) as Item).seq
    }
  }

  private comeBack(): void {
    if (!this.retry.pending && this.session.open) this.retry.set(SECOND_HELPING_MS)
  }
}

interface Item {
  seq: number
  from: string
  frame: Buffer
}

function readItems(page: Fields, after: number): Item[] {
  const items = page.value('items')
  if (!Array.isArray(items) || items.length > MAX_ENVELOPES_PER_PAGE) page.refuse('items', 'one page of envelopes')
  let last = after
  return items.map((value) => {
    const item = new Fields(value, 'item')
    last = item.integer('seq', last + 1, Number.MAX_SAFE_INTEGER)
    return { seq: last, from: item.identifier('from'), frame: Buffer.from(item.text('envelope', MAX_FRAME_BYTES)) }
  })
}
