// How a member of a group gets a word in with a node that has forgotten it. Its hello carries a knock, which earns a
// link for one frame and one answer. The link has no session and no route, and leaves nothing on disk.
import { within } from '../runtime/deadline.js'
import type { Runtime } from '../runtime/runtime.js'
import { MaepError } from '../wire/errors.js'
import { SECOND } from '../wire/limits.js'
import type { Admission, Destination, Greeting, Link, LinkSink, Transport } from './transport.js'

/** No longer than a stranger may take for its hello. */
const VISIT_MS = 10 * SECOND
/** A dial, perhaps through a relay, and the visit. */
const KNOCK_TIMEOUT_MS = 40 * SECOND

/** Takes a visitor's frame, and gives the answer if there is one. */
export type Hearing = (frame: Uint8Array) => Promise<Uint8Array | undefined>

/** The listener's half. Its first link is the only one. */
export function porchFor(runtime: Runtime, hear: Hearing): Admission {
  let isUsed = false
  return {
    isBrief: true,
    attach(link) {
      const cancel = runtime.after(isUsed ? 0 : VISIT_MS, () => link.close())
      const answer = async (frame: Uint8Array): Promise<void> => {
        const reply = await hear(frame)
        // Then it is the visitor that hangs up, so that the answer is not cut off.
        if (reply) link.send(reply)
        else link.close()
      }
      const sink = firstFrameTo(isUsed ? () => {} : (frame) => runtime.run(() => answer(frame)), cancel)
      isUsed = true
      return sink
    },
  }
}

/** The dialer's half. It tries each transport that keeps the frame private, and gives the answer if one comes. */
export async function knockAt(
  { runtime, transports }: { runtime: Runtime; transports: readonly Transport[] },
  peer: Destination,
  hellos: { hello(): Uint8Array; accept(reply: Uint8Array): void },
  frame: Uint8Array,
): Promise<Uint8Array | undefined> {
  const only = { ...peer, asGiven: true }
  for (const transport of transports.filter((each) => each.endToEnd && !each.storeAndForward && each.reaches(only))) {
    const answered = Promise.withResolvers<Uint8Array | undefined>()
    let isOver = false
    let link: Link | undefined
    const admission: Admission = {
      attach(attached) {
        link = attached
        runtime.soon(() => (isOver ? attached.close() : attached.send(frame)))
        return firstFrameTo(answered.resolve, () => answered.resolve(undefined))
      },
    }
    const greeting: Greeting = {
      hello: () => hellos.hello(),
      accept: (reply) => Promise.resolve().then(() => (hellos.accept(reply), admission)),
      byCard() {
        throw new MaepError('ERR_UNREACHABLE', 'A knock cannot be left with a third party.')
      },
    }
    try {
      return await within(runtime, KNOCK_TIMEOUT_MS, (signal) =>
        transport.dial(only, greeting, signal).then(() => answered.promise),
      )
    } catch (error) {
      runtime.log.debug({ peer_id: peer.peerId, via: transport.name, err: error }, 'a knock was not heard')
      if (error instanceof MaepError && error.symbol !== 'ERR_UNREACHABLE') return undefined
    } finally {
      isOver = true
      link?.close()
    }
  }
  return undefined
}

function firstFrameTo(take: (frame: Uint8Array) => void, closed: () => void): LinkSink {
  let isTaken = false
  return {
    receive(frame) {
      if (!isTaken) take(frame)
      isTaken = true
      return undefined
    },
    refuse: () => Promise.resolve(),
    stored() {},
    declined() {},
    closed,
  }
}
