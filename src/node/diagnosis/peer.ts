// The checks of one contact: trust, each way to it, its clock, and a call through the session.
import { blockOn, type AnyContact, type Contact } from '../../contacts/contact.js'
import { destinationOf } from '../../delivery/contact-directory.js'
import { probe, waysTo, type ProbeResult, type Way } from '../../delivery/probe.js'
import { within } from '../../runtime/deadline.js'
import { isCircuit, isLoopback } from '../../transports/libp2p/addresses.js'
import { MaepError } from '../../wire/errors.js'
import { SECOND } from '../../wire/limits.js'
import type { Core } from '../core.js'
import { judgeClock } from './clock.js'
import { fail, ok, warn, type Finding } from './finding.js'

const ANSWER_TIMEOUT_MS = 8 * SECOND
/** On loopback, or with a path and no host, as a Unix socket has. */
const LOCAL_URL = /^[^/]+\/\/(?:\/|(?:127(?:\.\d+){3}|localhost|\[::1\])(?:[:/?]|$))/

/** A way that this node cannot dial has no result. */
type Tried = Way & { result?: ProbeResult }

export async function checkPeer(core: Core, contact: AnyContact, signal?: AbortSignal): Promise<Finding[]> {
  const block = blockOn(contact)
  if (block) return [fail('contact', `${contact.name} is ${contact.trust}, so no traffic passes.`, block.details)]
  const trust = ok(
    'contact',
    `${contact.name} is ${contact.trust === 'verified' ? 'verified' : 'trusted on first use'}.`,
  )
  const speaksV2 = !('url' in contact) && !core.nativeMail.carries(contact.peerId)
  return [trust, ...(await (speaksV2 ? checkMaep(core, contact, signal) : checkNative(core, contact, signal)))]
}

async function checkMaep(core: Core, contact: Contact, signal?: AbortSignal): Promise<Finding[]> {
  const tried = await tryEach(core, contact)
  const good = tried.filter(({ result }) => result && !('error' in result))
  const live = good.find(({ transport }) => !transport?.storeAndForward)?.result
  const channel = core.delivery.channelTo(contact.peerId)
  const offsetMs = live && 'clockOffsetMs' in live ? live.clockOffsetMs : channel?.terms.clockOffsetMs
  const isElsewhere = offsetMs !== undefined && !good.some((way) => isLocalOnCard(way, contact))
  const findings = tried.map((way) =>
    isElsewhere && isLocalOnCard(way, contact)
      ? ok('route', `${placeOf(way)} is for peers on ${contact.name}'s own machine.`)
      : judgeWay(way, contact, offsetMs !== undefined),
  )
  if (offsetMs !== undefined)
    return [...findings, judgeClock(offsetMs, `${contact.name}'s`), await checkSession(core, contact, signal)]
  if (good.length > 0) {
    const advice = 'Messages are held for it. Calls need it to be running.'
    return [...findings, warn('session', `${contact.name} is away, or cannot be reached itself.`, advice)]
  }
  const advice = `Messages wait in the outbox until it can be reached or connects. Have its owner run "maepd doctor".`
  return [...findings, fail('session', `No route leads to ${contact.name}.`, advice)]
}

function tryEach(core: Core, contact: Contact): Promise<Tried[]> {
  const ways = waysTo(destinationOf(contact, core.config.routes), core.transports)
  return Promise.all(
    ways.map(async (way) => ({
      ...way,
      result: way.transport && (await probe(core, contact, way.transport, way.only)),
    })),
  )
}

/** Not one from the `routes` setting, which the user expects to work from here. */
function isLocalOnCard({ address }: Way, { card }: Contact): boolean {
  if (card.addresses.includes(address)) return isLoopback(address) && !isCircuit(address)
  return card.routes?.includes(address) === true && LOCAL_URL.test(address)
}

function placeOf({ address }: Way): string {
  return address.replace(/\/p2p\/\w+/g, '')
}

/** A card lists every interface of its owner, so a dead address is no fault while another way works. */
function judgeWay(way: Tried, { name }: Contact, hasAnother: boolean): Finding {
  const { transport, result } = way
  const where = placeOf(way)
  if (!transport || !result)
    return warn('route', `${where}: this node cannot dial such an address.`, 'It is passed over.')
  const check = `route ${transport.name}`
  if (!('error' in result))
    return ok(
      check,
      `${where} ${transport.storeAndForward ? 'holds mail for it' : 'answered'} (${result.elapsedMs} ms).`,
    )
  const { symbol, details } = result.error
  const said = details.startsWith(where) ? details : `${where}: ${details}`
  if (symbol === 'ERR_UNAUTHORIZED') return fail(check, said, 'Pair again with "maepd invite" and "maepd join".')
  if (symbol === 'ERR_UNSUPPORTED_PROTOCOL') return fail(check, said, 'Upgrade the older of the two nodes.')
  return (hasAnother ? warn : fail)(check, said, adviceOn(details, transport.name, name))
}

function adviceOn(details: string, via: string, name: string): string {
  if (/another node is there/.test(details)) return `${name} has moved. Import its new card.`
  if (/not connected to its relay/.test(details)) return `The relay is up. Start ${name}'s daemon, with that --relay.`
  if (via === 'relay' || via === 'mailbox') return `Have ${name}'s owner check its relay with "maepd doctor".`
  if (/refused/.test(details))
    return `Nothing listens there. Start ${name}'s daemon, or import its new card if it has moved.`
  return `A firewall or a NAT may be in the way. Open that port, or start ${name} with --relay ADDRESS.`
}

async function checkSession(core: Core, contact: Contact, signal?: AbortSignal): Promise<Finding> {
  const start = core.runtime.now()
  try {
    await core.caller.call(contact, 'agent.ping', {}, { timeoutMs: ANSWER_TIMEOUT_MS, signal })
    const via = core.delivery.channelTo(contact.peerId)?.via
    return ok('session', `An encrypted ping came back in ${core.runtime.now() - start} ms${via ? `, by ${via}` : ''}.`)
  } catch (error) {
    signal?.throwIfAborted()
    const advice = `Have ${contact.name}'s owner run "maepd doctor": its disk may be full.`
    return fail('session', `A ping failed: ${MaepError.from(error).details}`, advice)
  }
}

async function checkNative(core: Core, contact: AnyContact, signal?: AbortSignal): Promise<Finding[]> {
  let check = 'route'
  try {
    const { via, protocol, peer } = core.nativeMail.wayTo(contact)
    check = `route ${via}`
    const said = await within(core.runtime, ANSWER_TIMEOUT_MS, async (limit) => protocol.probe?.(peer, limit), {
      signal,
    })
    if (said) return [ok(check, said)]
    return [warn(check, 'This adapter cannot test a contact.', 'Send a message, and follow it with "maepd outbox".')]
  } catch (error) {
    signal?.throwIfAborted()
    const advice =
      'Check that the peer runs. If its address or secret has changed, remove the contact and add it again.'
    return [fail(check, MaepError.from(error, 'ERR_UNREACHABLE').details, advice)]
  }
}
