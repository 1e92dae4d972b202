import { setTimeout as sleep } from 'node:timers/promises'
import { BODY_BYTES } from './sampling.js'

const MAX_IDS_PER_ACK = 1000
const DRAIN_LIMIT_MS = 120_000

/** Polls closely, since the wait is part of what is timed. */
export async function drained(check, what) {
  for (const end = Date.now() + DRAIN_LIMIT_MS; !(await check()); await sleep(2)) {
    if (Date.now() > end) throw new Error(`Still waiting for ${what}.`)
  }
}

/** Reads, checks and acknowledges an inbox. What arrives during one `inbox.ack` goes into the next. */
export function consume(node) {
  const progress = { acknowledged: 0 }
  const read = []
  let acknowledging = false
  const acknowledge = async () => {
    acknowledging = true
    while (read.length > 0) {
      const ids = read.splice(0, MAX_IDS_PER_ACK)
      await node.request('inbox.ack', { msg_ids: ids })
      progress.acknowledged += ids.length
    }
    acknowledging = false
  }
  // A failure in here ends the process, and with it the run.
  void (async () => {
    for await (const { msg_id: id, body } of node.inbox()) {
      if (body.text.length !== BODY_BYTES) throw new Error(`Message ${id} is damaged.`)
      read.push(id)
      if (!acknowledging) void acknowledge()
    }
  })()
  return progress
}

/** Waits for the acks of the last message to each recipient, which come in order, and checks that all arrived. */
export async function awaitDelivery(node, lastIds) {
  for (const id of lastIds) {
    const { state } = await node.wait(id, { timeoutMs: DRAIN_LIMIT_MS })
    if (state !== 'delivered') throw new Error(`Message ${id} is ${state}.`)
  }
}
