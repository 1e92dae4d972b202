import assert from 'node:assert/strict'
import { connect } from '../../../dist/index.js'
import { defer } from '../../support/cleanup.js'
import { awaitDelivery } from './consumer.js'
import { newHome, runDaemon } from './homes.js'
import { bodyMaker, keepBusy } from './sampling.js'
import { usageOf } from './usage.js'
import { startWorker } from './worker.js'

const body = bodyMaker()

/** A daemon with many contacts: some connected, and the rest absent, with messages waiting for them. */
export class Hub {
  #starts = 0
  queued = 0

  constructor(name, options) {
    Object.assign(this, { name, options, home: newHome(options) })
  }

  async populate(absentCards, presentCount) {
    const folder = newHome(this.options)
    this.crowd = startWorker('harness/crowd.js')
    await this.start()
    const ownCards = await Promise.all(Array.from({ length: presentCount }, () => this.node.exportCard()))
    const importAll = (cards, prefix) =>
      Promise.all(
        cards.map(async (card, index) => (await this.node.importCard(card, { name: `${prefix}-${index}` })).name),
      )
    this.present = await importAll(await this.crowd('makePresent', folder, ownCards), 'present')
    this.absent = await importAll(absentCards, 'absent')
  }

  /** Gives the milliseconds from the start of the process until its socket answers. */
  async start() {
    await this.stop()
    const start = performance.now()
    this.daemon = await runDaemon(this.home, this.options, `scale-${this.name}-${this.#starts++}`)
    const node = (this.node = await connect({ home: this.home }))
    defer(() => node.close())
    const { outbox } = await node.status()
    assert.equal(outbox, this.queued)
    return performance.now() - start
  }

  async stop() {
    await this.node?.close()
    await this.daemon?.stop()
    this.node = this.daemon = undefined
  }

  async queueUpTo(total) {
    await this.#sendRound(this.absent, total - this.queued)
    this.queued = total
  }

  /** Delivers `each` messages to every connected peer, `burst` in a row, and gives the daemon's CPU microseconds for one. */
  async deliver(each, burst = 1) {
    const count = each * this.present.length
    const before = this.usage.cpuSeconds
    await awaitDelivery(this.node, await this.#sendRound(this.present, count, burst))
    await this.crowd('awaitConsumed', count)
    const spent = this.usage.cpuSeconds - before
    assert.equal((await this.node.status()).connected, this.present.length)
    return (spent * 1e6) / count
  }

  get usage() {
    return usageOf(this.daemon.pid)
  }

  /** Sends to each peer in turn, and gives the id of the last message to each. */
  async #sendRound(peers, limit, burst = 1) {
    const last = []
    await keepBusy({ inFlight: 64, limit }, (index) => {
      const at = Math.floor(index / burst) % peers.length
      return (last[at] = this.node.send(peers[at], { text: body(index) }))
    })
    return (await Promise.all(last)).map((receipt) => receipt.msg_id)
  }
}
