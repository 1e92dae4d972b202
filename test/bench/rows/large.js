import { compare, LABELS } from '../harness/pair.js'
import { atLeast, timesAtLeast } from '../harness/report.js'

const BYTES = 200 * 1024

/** Each body is echoed, and counted once. */
export async function measure(options) {
  const load = { inFlight: 8, seconds: options.seconds / 2, bytes: BYTES }
  const contenders = options.contenders.filter((name) => name !== 'libp2p' && name !== 'fetch')
  const { http, ...others } = await compare(
    'large',
    contenders,
    options,
    async ({ client }) => ((await client('calls', load)).perSecond * BYTES) / 1e6,
  )
  return Object.entries(others).map(([name, samples]) => ({
    measure: `200 KiB echoes, each way: ${LABELS[name]}`,
    unit: 'MB/s',
    samples,
    baseline: { name: 'node:http', samples: http },
    ...(name === 'embedded' && { must: [atLeast(20), timesAtLeast(0.5)], aim: [timesAtLeast(1)] }),
  }))
}
