// An agent with a node of its own inside, which needs no daemon. It counts words, for calls and for messages.
// Usage: node agent.js HOME [LISTEN_ADDRESS]
import { createNode, MaepError } from 'maepd'

const [home = 'agent-home', address = '/ip4/127.0.0.1/tcp/0'] = process.argv.slice(2)
const stopping = new AbortController()
for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => stopping.abort())

/** What a peer sends can be any JSON, so it is checked before it is used. */
function textOf(value: unknown): string | undefined {
  const text = (value as { text?: unknown } | null | undefined)?.text
  return typeof text === 'string' ? text : undefined
}

function countWords(text: string): number {
  return text.match(/\S+/g)?.length ?? 0
}

const node = await createNode({ home, listen: [address] })
try {
  await node.handle<unknown>(
    'words.count',
    ({ params }) => {
      const text = textOf(params)
      if (text === undefined) throw new MaepError('ERR_INVALID_PARAMS', 'Give {"text": "..."}.')
      return countWords(text)
    },
    { allow: 'contacts' },
  )
  console.log(`maepd join ${(await node.invite()).token} --name counter`)

  for await (const message of node.inbox<unknown>({ signal: stopping.signal })) {
    const text = textOf(message.body)
    // Two agents that answered answers would never stop.
    if (text !== undefined && message.topic !== 'reply') {
      // After a crash between these two steps the message comes again, and the key keeps the reply from going twice.
      const options = { topic: 'reply', idempotencyKey: message.msg_id }
      await node.send(message.from, { text: `${countWords(text)} words` }, options).catch((error: unknown) => {
        if (!(error instanceof MaepError) || error.symbol === 'ERR_STORAGE') throw error
        // The sender may be revoked by now, or only share a group with us. Its message must not stop every start.
        console.error(`No reply to ${message.from_name}: ${error.symbol}`)
      })
    }
    await message.ack()
  }
} finally {
  await node.close()
}
