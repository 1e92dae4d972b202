// Two agents in one process. With daemons, `connect({ home })` takes the place of `createNode`.
import { mkdtemp, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { createNode, MaepError } from 'maepd'

const folder = await mkdtemp(join(tmpdir(), 'maepd-example-'))
const listen = ['/ip4/127.0.0.1/tcp/0']
const alice = await createNode({ home: join(folder, 'alice'), listen })
const bob = await createNode({ home: join(folder, 'bob'), listen })

try {
  const { token } = await alice.invite({ name: 'bob' })
  await alice.handle('sum', ({ params }) => params.a + params.b, { allow: ['bob'] })
  await bob.join(token, { name: 'alice' })

  const signal = AbortSignal.timeout(60_000)
  console.log(await bob.call<number>('alice', 'sum', { a: 2, b: 40 }, { signal }))
  await bob.call('alice', 'secret').catch((error: unknown) => {
    if (!(error instanceof MaepError)) throw error
    console.log(error.symbol)
  })

  await alice.send('bob', { text: 'done' })
  for await (const message of bob.inbox<{ text: string }>({ signal })) {
    console.log(`${message.from_name}: ${message.body.text}`)
    await message.ack()
    break
  }
} finally {
  await Promise.all([alice.close(), bob.close()])
  await rm(folder, { recursive: true })
}
