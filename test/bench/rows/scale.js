import { newHome } from '../harness/homes.js'
import { Hub } from '../harness/hub.js'
import { timesAtMost } from '../harness/report.js'
import { interleave } from '../harness/sampling.js'
import { startWorker } from '../harness/worker.js'

const FLAT = { must: [timesAtMost(1.5)], aim: [timesAtMost(1.1)] }
/**
 * Each peer gets runs of one length at either size, so that only the size differs. Sent singly in turn, messages to
 * ten times the peers also share a tenth as many frames, acks and ratchet turns: that is shown in a line of its own.
 */
const BURST = 16
const MESSAGES_PER_SECOND_OF_SAMPLE = 2000

export async function measure(options) {
  const sizeOf = (contacts) => ({ absent: contacts * 0.8, present: contacts * 0.2, queued: contacts * 100 })
  const [tenth, full] = [sizeOf(options.contacts / 10), sizeOf(options.contacts)]
  const maker = startWorker('harness/crowd.js')
  const cards = await maker('makeAbsent', newHome(options), full.absent)
  const [small, large] = [new Hub('tenth', options), new Hub('full', options)]
  await small.populate(cards.slice(0, tenth.absent), tenth.present)
  await large.populate(cards, full.present)

  // After a restart, so that the garbage of filling the queue is not counted.
  const connectedMemory = async (hub, queued) => {
    await hub.queueUpTo(queued)
    await hub.start()
    await hub.deliver(1)
    return [hub.usage.residentMb]
  }
  const smallMemory = await connectedMemory(small, tenth.queued)
  const shortQueueMemory = await connectedMemory(large, tenth.queued)
  const largeMemory = await connectedMemory(large, full.queued)

  const costs = (burst) => {
    const bursts = (hub) => Math.ceil((options.seconds * MESSAGES_PER_SECOND_OF_SAMPLE) / hub.present.length / burst)
    const deliver = (hub) => hub.deliver(bursts(hub) * burst, burst)
    return interleave(options.rounds, { small: () => deliver(small), large: () => deliver(large) })
  }
  const cost = await costs(BURST)
  const costInTurn = await costs(1)

  // One daemon at a time, or the dials that follow one's start would slow the other's.
  for (const hub of [small, large]) await hub.stop()
  const startAlone = (hub) => hub.start().finally(() => hub.stop())
  const startUp = await interleave(options.rounds, { small: () => startAlone(small), large: () => startAlone(large) })

  const line = (what, unit, samples, base, name = 'a tenth of each') => ({
    measure: `${options.contacts} contacts, ${full.present} connected, ${full.queued} queued: ${what}`,
    unit,
    samples,
    baseline: { name, samples: base },
  })
  return [
    { ...line('start-up', 'ms', startUp.large, startUp.small), ...FLAT },
    { ...line(`CPU a message, in runs of ${BURST}`, 'µs', cost.large, cost.small), ...FLAT },
    { ...line('CPU a message, to each peer in turn', 'µs', costInTurn.large, costInTurn.small), ...FLAT },
    line('resident', 'MB', largeMemory, smallMemory),
    {
      ...line('resident', 'MB', largeMemory, shortQueueMemory, 'a tenth of the queue'),
      must: [timesAtMost(1.25)],
      aim: FLAT.aim,
    },
  ]
}
