import { compare, LABELS } from '../harness/pair.js'
import { atLeast, timesAtLeast } from '../harness/report.js'

const BYTES = 200 * 1024

/** An echo carries two bodies, one each way, and both count, for every contender. */
export async function measure(options) {
  const load = { inFlight: 8, seconds: options.seconds, bytes: BYTES }
  const contenders = options.contenders.filter((name) => name !== 'libp2p')
  const { http, ...others } = await compare(
    'large',
    contenders,
    options,
    async ({ client }) => ((await client('calls', load)).perSecond * 2 * BYTES) / 1e6,
  )
  return Object.entries(others).map(([name, samples]) => ({
    measure: `200 KiB echoes, both ways together: ${LABELS[name]}`,
    unit: 'MB/s',
    samples,
    baseline: { name: 'HTTP', samples: http },
    ...(name === 'embedded' && { must: [atLeast(20), timesAtLeast(0.5)], aim: [timesAtLeast(1)] }),
  }))
}
