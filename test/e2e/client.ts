// Compiled and run by package.js, against the two daemons that it has paired.
import { connect, type MaepNode } from 'maepd'

const alice: MaepNode = await connect({ home: 'alice' })
const bob = await connect({ home: 'bob' })
await bob.handle('sum', ({ params, from_name }) => `${params.a + params.b} ${from_name}`, { allow: ['alice'] })
console.log(await alice.call('bob', 'sum', { a: 1, b: 2 }))
for await (const message of bob.inbox()) {
  console.log(message.body.text)
  await message.ack()
  break
}
await Promise.all([alice.close(), bob.close()])

/** Never run: it compiles only if the published types are real ones, and have not decayed to `any`. */
export async function mistakes(node: MaepNode): Promise<unknown> {
  // @ts-expect-error `to` is missing
  await node.request('message.send', { body: 1 })
  // @ts-expect-error there is no such member
  return (await node.status()).peerId
}
