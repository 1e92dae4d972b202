import { randomBytes } from 'node:crypto'
import { BODY_BYTES, keepBusy } from './sampling.js'

const plaintext = randomBytes(BODY_BYTES)
let pass

export async function load(name) {
  pass = await (await import(`../contenders/${name}.js`)).converse()
  // Past the handshake.
  for (const from of [0, 1, 0]) await pass(from, plaintext)
}

export async function rate({ alternating, seconds }) {
  const start = performance.now()
  const count = await keepBusy({ inFlight: 1, seconds }, async (index) => {
    if (!plaintext.equals(await pass(alternating ? index % 2 : 0, plaintext))) throw new Error('The plaintext differs.')
  })
  return (count * 1000) / (performance.now() - start)
}
