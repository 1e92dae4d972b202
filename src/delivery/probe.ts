// Tries each way to a contact by itself, with a real hello, and leaves the links that are in use alone.
import { schemeOf, type Contact } from '../contacts/contact.js'
import { within } from '../runtime/deadline.js'
import type { Runtime } from '../runtime/runtime.js'
import { MaepError } from '../wire/errors.js'
import { SECOND } from '../wire/limits.js'
import type { Terms } from './channel.js'
import type { Greeter } from './greeter.js'
import type { Admission, Destination, Link, LinkSink, Transport } from './transport.js'

/** Beyond what the built-in transports allow themselves, so that their own reasons are heard. */
const PROBE_TIMEOUT_MS = 30 * SECOND

export interface Way {
  address: string
  /** Absent if this node has nothing that can dial the address. */
  transport?: Transport
  /** The contact, as if it had this address alone. */
  only: Destination
}

export type ProbeResult = { elapsedMs: number; clockOffsetMs: number } | { error: MaepError }

/** What the peer sends down a probe's link is not acknowledged, so it comes again by another. */
const DEAF: LinkSink = {
  receive: () => undefined,
  refuse: () => Promise.resolve(),
  stored() {},
  declined() {},
  closed() {},
}

export function waysTo(peer: Destination, transports: readonly Transport[]): Way[] {
  const { peerId, identityKey, addresses, mailboxes = [], routes = [] } = peer
  const way = (address: string, field: keyof Destination, fits: (transport: Transport) => boolean): Way => {
    const only = { peerId, identityKey, addresses: [], [field]: [address], asGiven: true }
    return { address, only, transport: transports.find((each) => fits(each) && each.reaches(only)) }
  }
  return [
    ...[...new Set(addresses)].map((each) => way(each, 'addresses', ({ storeAndForward }) => !storeAndForward)),
    ...[...new Set(routes)].map((each) => way(each, 'routes', ({ schemes }) => !!schemes?.includes(schemeOf(each)))),
    ...mailboxes.map((each) => way(each, 'mailboxes', ({ storeAndForward }) => storeAndForward === true)),
  ]
}

export async function probe(
  { greeter, runtime }: { greeter: Greeter; runtime: Runtime },
  contact: Contact,
  transport: Transport,
  peer: Destination,
): Promise<ProbeResult> {
  const greeting = greeter.greet(contact.peerId, transport)
  const start = runtime.now()
  let clockOffsetMs = 0
  let link: Link | undefined
  const admit = (terms: Terms): Admission => {
    clockOffsetMs = terms.clockOffsetMs
    return { attach: (attached) => ((link = attached), DEAF) }
  }
  const dial = (signal: AbortSignal): Promise<void> =>
    transport.dial(
      peer,
      {
        hello: () => greeting.hello(),
        accept: async (reply) => admit(await greeting.accept(reply)),
        byCard: () => admit(greeter.termsByCard(contact)),
      },
      signal,
    )
  try {
    // A dial that ends too late has its link closed all the same.
    await within(runtime, PROBE_TIMEOUT_MS, (signal) => dial(signal).finally(() => runtime.run(() => link?.close())))
    return { elapsedMs: runtime.now() - start, clockOffsetMs }
  } catch (error) {
    return { error: MaepError.from(error, 'ERR_UNREACHABLE') }
  }
}
