import { compare, LABELS } from '../harness/pair.js'
import { timesAtLeast } from '../harness/report.js'

const TARGETS = {
  embedded: { must: [timesAtLeast(1.5)], aim: [timesAtLeast(3)] },
  sockets: { must: [timesAtLeast(0.8)], aim: [timesAtLeast(1.5)] },
}

export async function measure(options) {
  const load = { inFlight: 64, seconds: options.seconds }
  const { http, ...others } = await compare(
    'calls',
    options.contenders,
    options,
    async ({ client }) => (await client('calls', load)).perSecond,
  )
  return Object.entries(others).map(([name, samples]) => ({
    measure: `Calls, 64 in flight: ${LABELS[name]}`,
    unit: '/s',
    samples,
    baseline: { name: 'HTTP', samples: http },
    ...TARGETS[name],
  }))
}
