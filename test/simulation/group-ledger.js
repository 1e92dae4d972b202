import { fits } from '../support/schemas.js'

const LETTER = /letter-\d+/

/**
 * What has really happened in a group, as seen on the drives, and the promises held against it. As in `Ledger`, a
 * machine's history is put back along with its drive.
 */
export class GroupLedger {
  violations = []
  counts = {}
  packets = 0
  /** By body. */
  letters = new Map()
  /** Machines that have ever been out of the group, or on their way out, by anybody's record. */
  everOut = new Set()
  #everStored = new Set()
  #histories = new Map()
  #epochIds = new Map()

  constructor(world) {
    this.world = world
    for (const machine of world.machines) {
      this.#histories.set(machine, { accepted: new Set(), stored: new Set(), seats: [] })
      machine.drive.onLanded = (changes) =>
        changes.forEach(([key, value]) => value && this.#landed(machine, key, value))
    }
  }

  get hadRollback() {
    return this.world.machines.some(({ rollbacks }) => rollbacks > 0)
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

  machineOf(peerId) {
    return this.world.machines.find((machine) => machine.peerId === peerId)
  }

  /** Hears of each group packet that a node queues. */
  queued(machine, packet) {
    const { type, outcome } = packet
    this.packets++
    if (!fits('group', packet)) this.violations.push(`proto/group.schema.json does not fit ${JSON.stringify(packet)}`)
    this.count(outcome ? `receipts: ${outcome}` : `${type} packets`)
    this.expect(outcome !== 'spent' || this.hadRollback, `${machine.name} got two messages under one key`)
  }

  /** Whether nothing more is to be expected for that member. Between two that have stayed, only `delivered` will do. */
  isSettled({ from }, { peer_id: peerId, state }) {
    return state === 'delivered' || this.everOut.has(from) || this.everOut.has(this.machineOf(peerId))
  }

  /** `members` is the sender's last word on a letter that it accepted. */
  checkReceipt(letter, members) {
    const { body } = letter
    for (const member of members) {
      const to = this.machineOf(member.peer_id)
      this.count(member.state)
      this.expect(this.isSettled(letter, member), `${body} did not reach ${to.name}: ${JSON.stringify(member)}`)
      if (member.state === 'delivered')
        this.expect(
          this.#everStored.has(`${body} ${to.name}`),
          `${body} is reported delivered, and ${to.name} never had it`,
        )
    }
    for (const { name, peerId } of this.world.machines) {
      const isMeant = members.some((member) => member.peer_id === peerId)
      this.expect(isMeant || !this.#everStored.has(`${body} ${name}`), `${body} reached ${name}, who was not to get it`)
    }
  }

  #landed(machine, key, value) {
    const open = () => machine.vault.open(key, value).toString()
    if (key.startsWith('s/inbox/')) this.#stored(machine, LETTER.exec(open())[0])
    if (key.startsWith('s/group/')) this.#recorded(machine, JSON.parse(open()))
    if (key.startsWith('p/audit/alerts/') && value.includes('"group.')) {
      const { action, details } = JSON.parse(value)
      this.count(action)
      this.expect(
        action !== 'group.refused' || this.hadRollback,
        `${machine.name} refused an honest packet: ${details}`,
      )
    }
  }

  #stored(machine, body) {
    const { stored } = this.historyOf(machine)
    this.expect(!stored.has(body), `${body} was stored twice by ${machine.name}`)
    stored.add(body)
    this.#everStored.add(`${body} ${machine.name}`)
  }

  #recorded(machine, { state, charter: { epoch, id, term, members } }) {
    if (state === 'left' || state === 'removed') this.everOut.add(machine)
    const history = this.historyOf(machine)
    // One that has a later seat was removed and added again.
    for (const { peer, since } of history.seats)
      if (!members.some((seat) => seat.peer === peer && seat.since.epoch <= since.epoch))
        this.everOut.add(this.machineOf(peer))
    history.seats = members
    if (!this.#epochIds.has(epoch)) this.count(term > 0 ? 'epochs under a later owner' : 'epochs')
    const isSame = (this.#epochIds.get(epoch) ?? id) === id
    this.expect(isSame || this.hadRollback, `the group forked in epoch ${epoch}`)
    if (!isSame) this.count('epochs made twice by a restored owner')
    this.#epochIds.set(epoch, id)
  }
}
