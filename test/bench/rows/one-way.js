import { compare, LABELS } from '../harness/pair.js'
import { timesAtLeast } from '../harness/report.js'

/** The clock stops when the sender has every ack, and the consumer has read and acknowledged every message. */
export async function measure(options) {
  const load = { inFlight: 64, seconds: options.seconds }
  const contenders = options.contenders.filter((name) => ['embedded', 'sockets', 'http'].includes(name))
  const { http, ...others } = await compare('one-way', contenders, options, async ({ client, server }, name) => {
    if (name === 'http') return (await client('calls', load)).perSecond
    const start = performance.now()
    const count = await client('sendMessages', load)
    await server('awaitConsumed', count)
    return (count * 1000) / (performance.now() - start)
  })
  return Object.entries(others).map(([name, samples]) => ({
    measure: `One-way durable messages: ${LABELS[name]}`,
    unit: '/s',
    samples,
    baseline: { name: 'HTTP calls', samples: http },
    ...(name === 'embedded' && { must: [timesAtLeast(2)], aim: [timesAtLeast(5)] }),
  }))
}
