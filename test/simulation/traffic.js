import { DAY, HOUR, SECOND } from '../../dist/wire/limits.js'

const LONG_TTL_SEC = (7 * DAY) / SECOND
const LONG_CALL_MS = 6 * HOUR
/** What a request may be refused with while the faults last. */
const PASSING_TROUBLE = ['ERR_STORAGE', 'ERR_CLOSED']

/** The applications on the simulated nodes: they send, call, serve and read, and tell the ledger what they see. */
export class Traffic {
  #calls = []

  constructor(world, ledger) {
    Object.assign(this, { world, ledger, dice: world.dice })
  }

  /** Calls whose caller is still there to get an answer. */
  get openCalls() {
    return this.#calls.filter(({ from, node, ended }) => !ended && from.node === node)
  }

  /** Lets a request run on by itself. */
  background(request, allowed = []) {
    request.catch((error) => {
      this.ledger.count(error.symbol)
      this.ledger.expect([...PASSING_TROUBLE, ...allowed].includes(error.symbol), `a request failed: ${error.stack}`)
    })
  }

  /** What an application does when its node has started. */
  attach(machine) {
    this.background(this.#watchReports(machine.node))
    this.serve(machine)
    this.repeatUnanswered(machine)
  }

  serve(machine) {
    const { node, core } = machine
    const handler = async ({ params, redelivered }) => {
      this.ledger.handled(machine, params, redelivered)
      await new Promise((resolve) => core.runtime.clock.after(this.dice.pick([0, 5, 3000]), resolve))
      return `answer to ${params}`
    }
    this.background(node.handle('work', handler, { allow: 'contacts' }))
  }

  send(from, to, ttlSec = this.dice.pick([1, 5, 30, LONG_TTL_SEC, LONG_TTL_SEC, LONG_TTL_SEC])) {
    const place = this.ledger.letters.size
    const longLived = ttlSec === LONG_TTL_SEC
    const letter = { body: `letter-${place}`, place, from, to, ttlSec, longLived, tries: 0, era: from.rollbacks }
    this.ledger.letters.set(letter.body, letter)
    this.#submit(letter)
  }

  /** A rollback takes idempotency keys along, so what was sent before one cannot safely be repeated. */
  repeatUnanswered(machine) {
    for (const letter of this.ledger.letters.values()) {
      if (letter.from === machine && !letter.msgId && letter.era === machine.rollbacks) this.#submit(letter)
    }
  }

  cancel(machine) {
    const letter = this.ledger.letters.get([...this.ledger.historyOf(machine).accepted].at(-1))
    if (!letter) return
    letter.cancelled = true
    this.background(machine.node.request('message.cancel', { msg_id: letter.msgId }))
  }

  call(from, to, timeoutMs = this.dice.pick([2 * SECOND, LONG_CALL_MS, LONG_CALL_MS])) {
    const call = { name: `call-${this.#calls.length}`, from, to, node: from.node, era: to.rollbacks, timeoutMs }
    this.#calls.push(call)
    const answered = from.node.call(to.name, 'work', call.name, { timeoutMs }).then((result) => {
      this.ledger.expect(result === `answer to ${call.name}`, `${call.name} got ${result}`)
      this.ledger.count('answered calls')
    })
    this.background(
      answered.finally(() => (call.ended = true)),
      ['ERR_HANDLER_FAILED', ...(timeoutMs < LONG_CALL_MS ? ['ERR_TIMEOUT'] : [])],
    )
  }

  /** A message and a call that have to get through. */
  probe(from, to) {
    this.send(from, to, LONG_TTL_SEC)
    this.call(from, to, LONG_CALL_MS)
  }

  async readInbox(machine, limit) {
    const { node } = machine
    const { messages } = await node.request('inbox.list', { limit })
    for (const { body } of messages) this.ledger.historyOf(machine).consumed.add(body)
    await node.request('inbox.ack', { msg_ids: messages.map((message) => message.msg_id) })
  }

  #submit(letter) {
    const { from, to, body, ttlSec } = letter
    letter.tries++
    const accepted = from.node.send(to.name, body, { ttlSec, idempotencyKey: body }).then(({ msg_id: msgId }) => {
      this.ledger.expect((letter.msgId ?? msgId) === msgId, `${body} was accepted under two ids`)
      letter.msgId = msgId
      this.ledger.historyOf(from).accepted.add(body)
    })
    this.background(accepted)
  }

  async #watchReports(node) {
    for await (const { type, state, msg_id: msgId } of await node.events()) {
      if (type !== 'delivery' || state !== 'delivered') continue
      for (const letter of this.ledger.letters.values())
        if (letter.msgId === msgId) this.ledger.reportedDelivered(letter)
    }
  }
}
