// The courier of the benchmark, in a process of its own, so that its CPU time is its alone.
import { randomBytes } from 'node:crypto'
import { ed25519Verify } from '../../dist/crypto/primitives.js'
import { CourierKey, startCourier } from '../../dist/transports/courier/index.js'

const courier = await startCourier({ folder: process.argv[2], host: '127.0.0.1', port: 0, difficulty: 0 })
const key = new CourierKey(randomBytes(32))

/** The CPU time is that of every thread, LevelDB's included, and of the kernel on their behalf. */
function clocks() {
  const { user, system } = process.cpuUsage()
  return { wallMs: performance.now(), cpuMs: (user + system) / 1000 }
}

const requests = {
  clocks,
  counts: () => courier.counts(),
  /** Only the signature work that these datagrams need: a check of each, and the signing of its reply, if it has one. */
  signatureWork({ datagrams, replyBytes }) {
    const reply = replyBytes && randomBytes(replyBytes - 64)
    const parts = datagrams.map((bytes) => [bytes.subarray(72, 104), bytes.subarray(64), bytes.subarray(0, 64)])
    const before = clocks()
    for (const [sender, signed, signature] of parts) {
      ed25519Verify(sender, signed, signature)
      if (reply) key.sign(reply)
    }
    return [before, clocks()]
  },
}

process.on('message', ({ name, params }) => process.send(requests[name](params)))
process.on('disconnect', () => courier.stop())
process.send({ port: courier.port, publicKey: courier.publicKey })
