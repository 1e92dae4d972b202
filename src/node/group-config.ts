import { z } from 'zod'

export const groupSettings = {
  group_approval: z
    .boolean()
    .default(false)
    .describe('Join a group only after "maepd group accept", instead of whenever a contact adds this node.'),
}
