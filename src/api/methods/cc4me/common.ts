import { isAbsolute } from 'node:path'
import { z } from 'zod'
import type { Core } from '../../../node/core.js'
import type { Cc4meTransport } from '../../../transports/cc4me/adapter.js'
import type { Enrolment } from '../../../transports/cc4me/adapter/enrolment.js'
import type { CC4MeNetwork } from '../../../transports/cc4me/agent/network.js'
import { MaepError } from '../../../wire/errors.js'

export const username = z
  .string()
  .trim()
  .max(80)
  .overwrite((text) => text.replace(/^cc4me:/, ''))
  .describe("An agent's name on the relay.")
export const keyFile = z.string().refine(isAbsolute, 'expected an absolute path').optional()

/** The adapter is loaded at the first call. */
export async function enrolmentOf({ adapters }: Core): Promise<Enrolment> {
  const slot = adapters?.find(({ name }) => name === 'cc4me')
  if (!slot) throw new MaepError('ERR_UNSUPPORTED_PROTOCOL', 'This node has no CC4Me adapter.')
  return ((await slot.ready()) as Cc4meTransport).enrolment()
}

export async function networkOf(core: Core): Promise<CC4MeNetwork> {
  return (await enrolmentOf(core)).member.network
}
