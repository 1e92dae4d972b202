import { createHash } from 'node:crypto'

const INBOX_ROWS = 's/inbox/'
const LETTER = /letter-\d+/

/**
 * What has really happened, as seen on the drives and the wire and in the handlers, and the promises held against it.
 *
 * Each machine has a history, which a rollback puts back along with its drive: a node cannot be asked to remember
 * what its disk has been made to forget. Everything else must hold across rollbacks too.
 */
export class Ledger {
  violations = []
  /** How often each thing happened, which shows that a run reaches what it claims to test. */
  counts = {}
  /** By body. */
  letters = new Map()
  #everStored = new Set()
  #histories = new Map()
  #wire = createHash('sha256')

  constructor(world) {
    for (const machine of world.machines) {
      this.#histories.set(machine, {
        accepted: new Set(),
        stored: new Set(),
        consumed: new Set(),
        handled: new Set(),
        messageKeys: new Map(),
      })
      machine.drive.onLanded = (changes) => this.#landed(machine, changes)
    }
    world.network.onFrame = (peerId, frame) =>
      this.#sent(
        world.machines.find((machine) => machine.peerId === peerId),
        frame,
      )
  }

  /** Of every frame so far. */
  get digest() {
    return this.#wire.copy().digest('hex')
  }

  count(what) {
    this.counts[what] = (this.counts[what] ?? 0) + 1
  }

  expect(holds, violation) {
    if (!holds) this.violations.push(violation)
  }

  historyOf(machine) {
    return this.#histories.get(machine)
  }

  putBack(machine, history) {
    this.#histories.set(machine, history)
  }

  handled(machine, call, redelivered) {
    const { handled } = this.historyOf(machine)
    this.expect(redelivered || !handled.has(call), `${call} ran twice without "redelivered"`)
    this.count(redelivered ? 'redelivered calls' : 'handled calls')
    handled.add(call)
  }

  reportedDelivered({ body }) {
    this.expect(this.#everStored.has(body), `${body} is reported delivered, and was never on the recipient's disk`)
  }

  /** `receipt` is the sender's last word on a letter that it accepted. */
  checkReceipt(letter, { state, reason }) {
    const { body, from, to, longLived, cancelled } = letter
    this.count(state)
    if (state === 'delivered') {
      this.reportedDelivered(letter)
      if (!this.historyOf(to).stored.has(body)) this.count("lost to the recipient's rollback")
      return
    }
    const excused = state === 'expired' ? !longLived : state === 'failed' && cancelled
    this.expect(excused, `${body} is stuck or was given up: ${state} (${reason})`)
    if (/has not arrived/.test(reason) && from.rollbacks === 0) {
      this.expect(!this.#everStored.has(body), `${body} arrived, and its receipt says that it has not`)
    }
  }

  /** `bodies` is what the inbox lists at the end. */
  checkInbox(machine, bodies) {
    const { stored, consumed } = this.historyOf(machine)
    this.expect(new Set(bodies).size === bodies.length, `${machine.name} lists a letter twice`)
    for (const body of stored) {
      this.expect(bodies.includes(body) || consumed.has(body), `${body} left the inbox unacknowledged`)
    }
  }

  /** Holds on links that keep order, between nodes that were not rolled back. */
  checkOrder(from, to) {
    const letters = [...this.historyOf(to).stored].map((body) => this.letters.get(body))
    const places = letters.filter((letter) => letter.from === from && letter.tries === 1).map(({ place }) => place)
    this.expect(
      places.every((place, at) => at === 0 || places[at - 1] < place),
      `${to.name} got the letters of ${from.name} out of order: ${places}`,
    )
  }

  #landed(machine, changes) {
    for (const [key, value] of changes) {
      if (!value || !key.startsWith(INBOX_ROWS)) continue
      const [body] = LETTER.exec(machine.vault.open(key, value).toString())
      const { stored } = this.historyOf(machine)
      this.expect(this.letters.get(body).to === machine, `${body} reached ${machine.name}, who was not to get it`)
      this.expect(!stored.has(body), `${body} was stored twice`)
      stored.add(body)
      this.#everStored.add(body)
    }
  }

  #sent(machine, frame) {
    this.#wire.update(frame)
    const { session_id: sessionId, header, ciphertext, refusal } = JSON.parse(frame)
    if (refusal) return this.count(refusal.error.message)
    const { messageKeys } = this.historyOf(machine)
    const key = `${sessionId} ${header.dh} ${header.n}`
    this.expect((messageKeys.get(key) ?? ciphertext) === ciphertext, `${machine.name} used a message key twice`)
    messageKeys.set(key, ciphertext)
  }
}
