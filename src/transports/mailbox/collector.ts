import type { TransportHost } from '../../delivery/transport.js'
import { Chore } from '../../runtime/chore.js'
import { Timer } from '../../runtime/timer.js'
import { hasSymbol } from '../../wire/errors.js'
import { Fields } from '../../wire/fields.js'
import { MAX_FRAME_BYTES, SECOND } from '../../wire/limits.js'
import { MAX_ENVELOPES_PER_PAGE, type RelaySession } from './relay-session.js'

/** How soon mail that had to stay at the relay, because the inbox or a disk was full, is tried again. */
const SECOND_HELPING_MS = 5 * SECOND
/** Beyond this many, we take no more from a relay that cannot remove what we have taken. */
const MAX_UNREMOVED = 65_536

/** Empties our mailbox on one relay. An envelope is removed there only after it is on our disk. */
export class Collector {
  private readonly chore = new Chore(() => this.fetchAll())
  private readonly retry: Timer
  /** Everything up to here has been looked at. */
  private after = 0
  /** For each sender whose inbox is full, the first envelope that had to stay. Its later events stay behind that. */
  private readonly waiting = new Map<string, number>()
  /** On our disk, and still on the relay's. */
  private readonly unremoved = new Set<number>()
  private retryDue = false

  constructor(
    private readonly session: RelaySession,
    private readonly host: TransportHost,
    signal: AbortSignal,
    private readonly fail: (error: unknown) => void,
  ) {
    this.retry = new Timer(host.runtime, () => {
      this.retryDue = true
      return this.collect()
    })
    signal.addEventListener('abort', () => this.retry.clear())
  }

  get running(): Promise<void> | undefined {
    return this.chore.running
  }

  /** It never rejects. */
  collect(): Promise<void> {
    return this.chore.run().catch((error: unknown) => (isPassing(error) ? this.comeBack() : this.fail(error)))
  }

  private async fetchAll(): Promise<void> {
    if (this.retryDue) await this.takeSecondHelping()
    while (this.unremoved.size < MAX_UNREMOVED) {
      const items = await this.fetch(this.after)
      if (items.length === 0) break
      await this.offer(items.filter((item) => !this.unremoved.has(item.seq) && !this.staysBehind(item)))
      this.after = (items.at(-1) as Item).seq
    }
    if (this.waiting.size > 0 || this.unremoved.size > 0) this.comeBack()
  }

  /** One envelope for each waiting sender shows whether it is worth reading the mailbox again. */
  private async takeSecondHelping(): Promise<void> {
    this.retryDue = false
    await this.remove()
    for (const [from, seq] of [...this.waiting]) {
      const first = (await this.fetch(seq - 1)).filter((item) => item.seq === seq)
      await this.offer(first, () => {
        this.waiting.delete(from)
        this.after = Math.min(this.after, seq)
      })
    }
  }

  private async fetch(after: number): Promise<Item[]> {
    return readItems(await this.session.request('fetch', { after }), after)
  }

  private async offer(items: Item[], onAllTaken?: () => void): Promise<void> {
    const done = await this.host.receiveStored(items)
    items.forEach(({ seq, from }, index) => {
      if (done[index]) this.unremoved.add(seq)
      else if (seq < (this.waiting.get(from) ?? Infinity)) this.waiting.set(from, seq)
    })
    if (!done.includes(false)) onAllTaken?.()
    if (done.includes(true)) await this.remove()
  }

  /** A relay whose disk is full can still be read. */
  private async remove(): Promise<void> {
    try {
      while (this.unremoved.size > 0) {
        const seqs = [...this.unremoved].slice(0, MAX_ENVELOPES_PER_PAGE)
        await this.session.request('remove', { seqs })
        for (const seq of seqs) this.unremoved.delete(seq)
      }
    } catch (error) {
      if (!isPassing(error)) throw error
    }
  }

  /** Receipts, calls and key updates need no room in the inbox. */
  private staysBehind({ from, seq, frame }: Item): boolean {
    if (seq < (this.waiting.get(from) ?? Infinity)) return false
    try {
      return (JSON.parse(frame.toString()) as { kind?: unknown }).kind === 'event'
    } catch {
      return false
    }
  }

  private comeBack(): void {
    if (!this.retry.pending && this.session.open) this.retry.set(SECOND_HELPING_MS)
  }
}

/** Our disk is full, or the relay cannot serve us just now. */
function isPassing(error: unknown): boolean {
  return hasSymbol(error, 'ERR_STORAGE') || hasSymbol(error, 'ERR_RATE_LIMITED')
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
