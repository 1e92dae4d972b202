// The thread in which a client looks for proofs of work.
import { parentPort, workerData } from 'node:worker_threads'
import { ed25519Sign } from '../../../crypto/primitives.js'
import { searchProof } from '../proof.js'

export interface Stretch {
  challenge: Uint8Array
  bits: number
  first: number
  count: number
}

const secretKey = Buffer.from(workerData as Uint8Array)
const signer = { sign: (message: Uint8Array) => ed25519Sign(secretKey, message) }

parentPort?.on('message', ({ challenge, bits, first, count }: Stretch) => {
  const proof = searchProof(signer, Buffer.from(challenge), bits, first, count)
  parentPort?.postMessage(proof && new Uint8Array(proof))
})
