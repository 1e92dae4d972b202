import assert from 'node:assert/strict'
import { commitLate } from './sabotage.js'
import { simulate } from './scenario.js'

const QUICK_SEEDS = 30
const SEEDS_TO_CATCH_SABOTAGE = 200

/** Sends each sealed frame of one kind at once, instead of after the commit of the state that sealed it. */
function releaseEarly(kind) {
  return ({ sessions, delivery }) => {
    const seal = sessions.seal.bind(sessions)
    sessions.seal = (contact, heading, ...rest) => {
      const sealed = seal(contact, heading, ...rest)
      if (heading.kind === kind) delivery.channelTo(contact.peerId)?.send(sealed.frame)
      return sealed
    }
  }
}

/** Lets the wait for a commit that follows each send end at once. */
function answerSendsEarly({ mail, store }) {
  const send = mail.send.bind(mail)
  mail.send = (...letter) => {
    const entry = send(...letter)
    store.committed = async () => void delete store.committed
    return entry
  }
}

describe('the simulation', () => {
  it('finds every promise kept, through every kind of fault', async () => {
    const seen = new Set()
    for (let seed = 1; seed <= QUICK_SEEDS; seed++) {
      const { violations, counts } = await simulate(seed)
      assert.deepEqual(violations, [], `Repeat it with "node test/simulation/run.js --seed ${seed}": ${violations[0]}`)
      for (const what of Object.keys(counts)) seen.add(what)
    }
    const faults = ['crashes', 'restarts', 'rollbacks', 'ERR_STORAGE', 'ERR_RATE_LIMITED', 'ERR_SESSION_NOT_FOUND']
    for (const what of [...faults, 'delivered', 'expired', 'answered calls']) assert.ok(seen.has(what), `no ${what}`)
  }).timeout(240_000)

  it('repeats a seed byte for byte', async () => {
    const first = await simulate(7)
    assert.deepEqual(await simulate(7), first)
    assert.notEqual((await simulate(8)).digest, first.digest)
  })

  const sabotages = [
    ['messages leave before their commit', releaseEarly('event'), /used a message key twice/],
    ['acks leave before their commit', releaseEarly('ack'), /never on the recipient's disk/],
    ['the dedupe record is committed after the inbox row', commitLate('seen'), /stored twice/],
    ['the inbox row is committed after the ack', commitLate('inbox'), /never on the recipient's disk/],
    ['a send is answered before its commit', answerSendsEarly, /stuck or was given up: unknown/],
  ]
  for (const [what, sabotage, symptom] of sabotages) {
    it(`fails when ${what}`, async () => {
      for (let seed = 1; seed <= SEEDS_TO_CATCH_SABOTAGE; seed++) {
        const { violations } = await simulate(seed, { sabotage })
        if (violations.some((violation) => symptom.test(violation))) return
      }
      assert.fail(`${SEEDS_TO_CATCH_SABOTAGE} seeds did not notice`)
    }).timeout(240_000)
  }
})
