// One end of a pair. A contender exports `serve(setup)`, which gives an address, and `connect(address, setup)`, which
// gives `echo(text)`.
import { bodyMaker, keepBusy, median } from './sampling.js'

let contender, setup, echo

export async function load(name, given) {
  contender = await import(`../contenders/${name}.js`)
  setup = given
}

export const serve = () => contender.serve(setup)

export async function connect(address) {
  echo = await contender.connect(address, setup)
}

export async function calls({ bytes, ...load }) {
  const body = bodyMaker(bytes)
  const times = []
  const start = performance.now()
  const count = await keepBusy(load, async (index) => {
    const text = body(index)
    const sentAt = performance.now()
    if ((await echo(text)) !== text) throw new Error(`The echo of call ${index} differs.`)
    times.push(performance.now() - sentAt)
  })
  return { perSecond: (count * 1000) / (performance.now() - start), medianMs: median(times) }
}

export const sendMessages = (load) => contender.sendMessages(load)
export const awaitConsumed = (count) => contender.awaitConsumed(count)
