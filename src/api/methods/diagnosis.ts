import { z } from 'zod'
import { method } from '../method.js'
import { peer } from './shapes.js'

const finding = z.object({
  check: z.string(),
  state: z.enum(['ok', 'warn', 'fail']),
  details: z.string(),
  advice: z.string().optional().describe('What to do, unless it is `ok`.'),
})

export const diagnosisMethods = {
  'node.diagnose': method({
    summary: 'Checks storage, prekeys, clock, relays and quota, and then each route to a contact.',
    params: z.strictObject({ peer: peer.optional() }),
    result: z.object({ findings: z.array(finding) }),
    waits: true,
    async run(core, params, { signal }) {
      const contact = params.peer === undefined ? undefined : core.contacts.resolve(params.peer)
      const { checkNode } = await import('../../node/diagnosis/node.js')
      const own = await checkNode(core)
      if (!contact) return { findings: own }
      const { checkPeer } = await import('../../node/diagnosis/peer.js')
      const theirs = await checkPeer(core, contact, signal)
      const hasClock = theirs.some(({ check }) => check === 'clock')
      return { findings: [...own.filter(({ check }) => !hasClock || check !== 'clock'), ...theirs] }
    },
  }),
}
