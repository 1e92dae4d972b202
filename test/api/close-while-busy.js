// Closes two nodes with a call running, a reader waiting and a message queued. Nothing may keep the process alive.
import * as library from '../../dist/index.js'

const [way, ...homes] = process.argv.slice(2)
const [alice, bob] = await Promise.all(homes.map((home) => library[way]({ home, listen: ['/ip4/127.0.0.1/tcp/0'] })))
await bob.join((await alice.invite({ name: 'bob' })).token, { name: 'alice' })

let onCall
const called = new Promise((resolve) => (onCall = resolve))
await bob.handle('hang', () => new Promise(() => onCall()), { allow: ['alice'] })
const call = alice.call('bob', 'hang').catch((error) => error.symbol)
const reader = alice.inbox().next()
await alice.events()
await called

await bob.close()
await alice.send('bob', 'for later')
await alice.close()
await reader
console.log(await call)
