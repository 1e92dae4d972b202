import { timesAtLeast } from '../harness/report.js'
import { interleave } from '../harness/sampling.js'
import { profileFlags, startWorker } from '../harness/worker.js'

export async function measure({ rounds, seconds, profile }) {
  const ours = startWorker('harness/ratchet-side.js', profileFlags(profile, 'ratchet'))
  const theirs = startWorker('harness/ratchet-side.js')
  await ours('load', 'maepd-ratchet')
  const absence = await theirs('load', 'libsignal').catch((error) => {
    if (error.code !== 'PEER_UNAVAILABLE') throw error
    return error.message
  })
  const lines = []
  for (const alternating of [false, true]) {
    const load = { alternating, seconds: seconds / 3 }
    const samples = await interleave(rounds, {
      ours: () => ours('rate', load),
      ...(!absence && { theirs: () => theirs('rate', load) }),
    })
    lines.push({
      measure: `Ratchet seal and open, ${alternating ? 'alternating' : 'one-way'}`,
      unit: '/s',
      samples: samples.ours,
      baseline: { name: 'libsignal', samples: absence ?? samples.theirs },
      must: [timesAtLeast(1)],
      aim: alternating ? undefined : [timesAtLeast(5)],
    })
  }
  return lines
}
