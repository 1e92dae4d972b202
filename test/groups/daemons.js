// Five real daemons chat through adds, removes, SIGKILLs, an absence and restores: daemons.js [--rounds 12] [--seed 1].
// Each must end with exactly the messages that were meant for it, once each, and all members in one epoch.
import assert from 'node:assert/strict'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { parseArgs } from 'node:util'
import { EARLIER_EPOCHS } from '../../dist/groups/limits.js'
import { connect } from '../../dist/index.js'
import { cleanUp, defer, temporaryFolder } from '../support/cleanup.js'
import { Dice } from '../support/dice.js'
import { inboxOf } from '../support/nodes.js'
import { maepd, startDaemon } from '../support/processes.js'
import { succeeded } from '../support/sockets.js'
import { eventually } from '../support/waiting.js'

const MESSAGES_PER_ROUND = 8
const SETTLING_MS = 180_000
const TEAM = 'team'

const { values } = parseArgs({
  options: { rounds: { type: 'string', default: '12' }, seed: { type: 'string', default: '1' } },
})
assert.match(values.rounds, /^[1-9]\d{0,3}$/, '--rounds must be a whole number from 1 to 9999.')
const dice = new Dice(values.seed)
const totals = { messages: 0, kills: 0 }

class Member {
  /** The bodies that it is due. */
  due = []
  sent = []
  #up

  constructor(name) {
    this.name = name
  }

  start() {
    return (this.#up = this.#start())
  }

  async #start() {
    this.daemon = await startDaemon({ home: this.daemon?.home })
    this.peerId = this.daemon.status.peer_id
    const node = (this.node = await connect({ home: this.daemon.home }))
    defer(() => node.close())
  }

  kill() {
    totals.kills++
    return this.daemon.stop('SIGKILL')
  }

  crash() {
    return (this.#up = this.kill().then(() => this.#start()))
  }

  async backUp() {
    this.backup = join(temporaryFolder(), 'node.backup')
    await this.#run('backup', this.backup)
  }

  /** What it had received is gone with the rest. */
  async restore() {
    await this.kill()
    await this.#run('restore', this.backup, '--replace')
    this.due = []
    await this.start()
  }

  async #run(...args) {
    const env = { MAEP_BACKUP_PASSPHRASE: 'only for this run' }
    succeeded(await maepd([...args, '--home', this.daemon.home], { env }))
  }

  /** Repeats a request that a kill has cut off. */
  async ask(request) {
    for (;;) {
      const up = this.#up
      await up
      try {
        return await request(this.node.groups)
      } catch (error) {
        if (up === this.#up) throw error
      }
    }
  }
}

const all = ['alice', 'bob', 'carol', 'dave', 'erin'].map((name) => new Member(name))
const [alice, bob, carol, dave, erin] = all

/** `audience` has to be among the recipients. A member that is just being added may be. */
async function say(from, audience) {
  const body = `${from.name}-${totals.messages++}`
  const { msg_id: id, members } = await from.ask((groups) => groups.send(TEAM, body, { idempotencyKey: body }))
  from.sent.push(id)
  const recipients = all.filter((member) => members.some(({ peer_id: peerId }) => peerId === member.peerId))
  for (const member of audience)
    assert.ok(member === from || recipients.includes(member), `${body} omits ${member.name}`)
  for (const member of recipients) member.due.push(body)
}

/** Everybody talks, `change` happens, and one of the talkers is killed somewhere in the middle of both. */
async function round(talkers, change = () => {}, away = []) {
  const talk = async (member) => {
    for (let count = 0; count < MESSAGES_PER_ROUND; count++)
      await say(member, [...talkers, ...away]).then(() => sleep(dice.between(0, 20)))
  }
  const victim = dice.pick(talkers)
  await Promise.all([...talkers.map(talk), change(), sleep(dice.between(0, 150)).then(() => victim.crash())])
}

function together(members, present = members) {
  const check = async () => {
    const views = await Promise.all(present.map(async ({ node }) => (await node.groups.list())[0]))
    const isSettled = (view) =>
      view?.state === 'member' && view.proposals.length === 0 && view.epoch_id === views[0].epoch_id
    return views.every((view) => isSettled(view) && view.members.length === members.length) && views[0]
  }
  return eventually(check, `${members.map(({ name }) => name)} in one epoch`, SETTLING_MS)
}

async function allDelivered(member) {
  for (const id of member.sent.splice(0)) {
    const receipt = await member.node.wait(id, { timeoutMs: SETTLING_MS })
    assert.equal(receipt.state, 'delivered', JSON.stringify(receipt))
  }
}

async function checkInboxes() {
  for (const member of all) await allDelivered(member)
  for (const { name, node, due } of all) {
    const messages = await inboxOf(node)
    assert.deepEqual(messages.map(({ body }) => body).sort(), due.sort(), name)
    assert.ok(messages.every(({ security }) => security === 'mls'))
    console.log(`${name} has its ${due.length} messages, once each.`)
  }
}

async function run() {
  for (const member of all) await member.start()
  for (const member of [bob, erin]) await member.backUp()
  // Erin knows only Bob, and the others only Alice.
  for (const [host, guest] of [
    [alice, bob],
    [alice, carol],
    [alice, dave],
    [bob, erin],
  ])
    await guest.node.join((await host.node.invite({ name: guest.name })).token, { name: host.name })
  await alice.node.groups.create(TEAM)
  for (const { name } of [bob, carol]) await alice.node.groups.add(TEAM, name)
  await together([alice, bob, carol])
  await round([alice, bob, carol], () =>
    Promise.all([alice.ask((groups) => groups.add(TEAM, 'dave')), bob.ask((groups) => groups.add(TEAM, 'erin'))]),
  )
  await together(all)
  await round(all)

  console.log('Carol goes away, and Dave is removed.')
  for (const member of all) await allDelivered(member)
  await carol.kill()
  await alice.node.groups.remove(TEAM, 'dave')
  const stayers = [alice, bob, erin]
  await together([...stayers, carol], stayers)
  const dueToDave = dave.due.length
  for (let count = 0; count < Math.max(Number(values.rounds), EARLIER_EPOCHS + 2); count++) {
    await round(stayers, () => dice.pick(stayers).ask((groups) => groups.rotate(TEAM)), [carol])
    await together([...stayers, carol], stayers)
  }
  assert.deepEqual([dave.due.length, (await inboxOf(dave.node)).length], [dueToDave, dueToDave], 'Dave is out')

  console.log('Carol is back, Dave is added again, and Bob becomes the owner.')
  await carol.start()
  await round([...stayers, carol], () => alice.ask((groups) => groups.add(TEAM, 'dave')))
  await together(all)
  await alice.node.groups.transfer(TEAM, 'bob')
  await round(all, () => carol.ask((groups) => groups.rotate(TEAM)))
  await together(all)
  await checkInboxes()

  console.log('Bob, the owner, is restored to before he knew anybody, and so is Erin, who knew only him.')
  for (const member of [bob, erin]) await member.restore()
  await round([alice, carol, dave], undefined, [bob, erin])
  await together(all)
  await round(all)
  const { epoch } = await together(all)
  await checkInboxes()
  console.log(`${totals.messages} messages through ${totals.kills} SIGKILLs. All five are in epoch ${epoch}.`)
}

await run().finally(cleanUp)
