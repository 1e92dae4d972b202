import { compare, LABELS, WARM_UP } from '../harness/pair.js'
import { timesAtMost } from '../harness/report.js'

export async function measure(options) {
  const load = { inFlight: 1, seconds: options.seconds / 2 }
  const { http, ...others } = await compare(
    'latency',
    options.contenders,
    options,
    async ({ client }) => (await client('calls', load)).medianMs,
    [WARM_UP, { inFlight: 1, limit: 3000 }],
  )
  return Object.entries(others).map(([name, samples]) => ({
    measure: `Lone call: ${LABELS[name]}`,
    unit: 'ms',
    samples,
    baseline: { name: 'HTTP', samples: http },
    ...(name === 'embedded' && { must: [timesAtMost(5)], aim: [timesAtMost(3)] }),
  }))
}
