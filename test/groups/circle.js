// Real cores in a simulated world, where minutes of retries take milliseconds.
import assert from 'node:assert/strict'
import { MINUTE, SECOND } from '../../dist/wire/limits.js'
import { defer } from '../support/cleanup.js'
import { SimulatedWorld } from '../support/simulated-world.js'

export const TEAM = 'team'

/** The first node owns the group and is everybody's only contact. A test fails if a node logs an error. */
export async function circleOf(names, { seed = 1, options = {} } = {}) {
  const circle = new Circle(seed)
  defer(() => assert.deepEqual(circle.world.errors, []))
  const owner = await circle.add(names[0], [], options[names[0]])
  circle.id = (await circle.run(owner.node.groups.create(TEAM))).group_id
  for (const name of names.slice(1)) await circle.add(name, [owner], options[name])
  await circle.run(Promise.all(names.slice(1).map((name) => owner.node.groups.add(TEAM, name))))
  await circle.rest()
  return circle
}

class Circle {
  constructor(seed) {
    this.world = new SimulatedWorld(seed)
  }

  /** Starts a node, which is then `circle[name]`. It has met its contacts, so they hold its key packages. */
  async add(name, contacts, options) {
    const machine = (this[name] = await this.world.add(name, { contacts, ...options }))
    for (const contact of contacts) await this.run(machine.node.call(contact.name, 'agent.ping'))
    return machine
  }

  run(promise) {
    return this.world.time.finish(promise)
  }

  rest(durationMs = 10 * SECOND) {
    return this.world.time.pass(durationMs)
  }

  async start(machine) {
    await this.run(machine.start())
  }

  /** Gives a function that puts the node back to this moment and starts it. */
  backUp(machine) {
    const rows = machine.drive.copy()
    return () => {
      machine.kill()
      machine.drive.putBack(rows)
      return this.start(machine)
    }
  }

  show({ node }) {
    return this.run(node.groups.show(this.id))
  }

  async send({ node }, body, options) {
    return (await this.run(node.groups.send(this.id, body, options))).msg_id
  }

  /** Sends a message and asserts that every member gets it. */
  async say(machine, body) {
    const receipt = await this.run(machine.node.wait(await this.send(machine, body), { timeoutMs: 30 * MINUTE }))
    assert.equal(receipt.state, 'delivered', JSON.stringify(receipt))
    return receipt
  }

  /** How a message stands, by the names of the machines. */
  async statesOf({ node }, msgId) {
    const { members } = await this.run(node.receipt(msgId))
    return Object.fromEntries(members.map((member) => [this.nameOf(member.peer_id), member.state]))
  }

  async inboxOf({ node }) {
    return (await this.run(node.request('inbox.list'))).messages
  }

  async bodiesOf(machine) {
    return (await this.inboxOf(machine)).map(({ body }) => body)
  }

  async alertsOf({ node }) {
    const { entries } = await this.run(node.request('audit.list', { limit: 1000 }))
    return entries.filter(({ alert, action }) => alert && action.startsWith('group.'))
  }

  nameOf(peerId) {
    return this.world.machines.find((machine) => machine.peerId === peerId).name
  }

  /** Asserts that exactly these are the members, and that all have the keys of one epoch. Gives the group. */
  async assertTogether(...machines) {
    const first = await this.show(machines[0])
    const names = machines.map(({ name }) => name).sort()
    for (const machine of machines) {
      const { state, epoch_id: id, members, proposals } = await this.show(machine)
      const seen = { state, id, proposals, names: members.map((member) => this.nameOf(member.peer_id)).sort() }
      assert.deepEqual(seen, { state: 'member', id: first.epoch_id, proposals: [], names }, machine.name)
    }
    return first
  }
}
