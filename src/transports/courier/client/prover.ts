import { once } from 'node:events'
import { Worker } from 'node:worker_threads'
import type { IdentityKey } from '../../../crypto/identity-key.js'
import type { Runtime } from '../../../runtime/runtime.js'
import { Timer } from '../../../runtime/timer.js'
import { SECOND } from '../../../wire/limits.js'
import type { Stretch } from './proof-worker.js'

/** Some tens of milliseconds of work. Progress is reported, and cancellation noticed, between stretches. */
const TRIES_PER_STRETCH = 2048
const IDLE_LIFE_MS = 10 * SECOND

export interface Progress {
  /** The difficulty that is being tried. */
  bits: number
  /** Signatures made at it so far. On average it takes 2^bits. */
  tries: number
}

export interface WorkOptions {
  signal?: AbortSignal
  onProgress?: (progress: Progress) => void
}

/** Finds proofs in a thread of its own, which lives only while there is work. Several searches take turns in it. */
export class Prover {
  private worker?: Worker
  private lastTurn: Promise<unknown> = Promise.resolve()
  private readonly idle: Timer

  constructor(
    private readonly key: IdentityKey,
    private readonly runtime: Runtime,
  ) {
    this.idle = new Timer(runtime, () => this.dismiss())
  }

  /** Gives the payload of a 103 with at least `bits` zero bits. */
  async prove(challenge: Buffer, bits: number, first: number, { signal, onProgress }: WorkOptions): Promise<Buffer> {
    for (let tries = 0; ; tries += TRIES_PER_STRETCH) {
      onProgress?.({ bits, tries })
      const stretch = { challenge: new Uint8Array(challenge), bits, first: first + tries, count: TRIES_PER_STRETCH }
      const turn = this.lastTurn.then(() => this.search(stretch, signal))
      this.lastTurn = turn.catch(() => {})
      const proof = await turn
      if (proof) return Buffer.from(proof)
    }
  }

  async dismiss(): Promise<void> {
    const { worker } = this
    this.worker = undefined
    await worker?.terminate()
  }

  private async search(stretch: Stretch, signal?: AbortSignal): Promise<Uint8Array | undefined> {
    this.runtime.signal.throwIfAborted()
    signal?.throwIfAborted()
    this.idle.clear()
    // The flags of the main thread, such as --input-type, may not suit a worker.
    const options = { workerData: new Uint8Array(this.key.exportSecret()), execArgv: [] }
    this.worker ??= new Worker(new URL('./proof-worker.js', import.meta.url), options).on('error', () => {})
    try {
      this.worker.postMessage(stretch)
      const [proof] = (await once(this.worker, 'message', { signal: this.runtime.signal })) as [Uint8Array?]
      this.idle.set(IDLE_LIFE_MS)
      return proof
    } catch (error) {
      await this.dismiss()
      this.runtime.signal.throwIfAborted()
      throw error
    }
  }
}
