// The checks of a running node that send nothing to any contact.
import { blockOn } from '../../contacts/contact.js'
import { isLoopback } from '../../transports/libp2p/addresses.js'
import type { RelayStatus } from '../../transports/mailbox/own-relay.js'
import { DAY } from '../../wire/limits.js'
import type { Core } from '../core.js'
import { judgeClock } from './clock.js'
import { fail, ok, warn, type Finding } from './finding.js'

/** More names than this in one sentence help nobody. */
const MAX_NAMED = 5
const AUDIT_ENTRIES_READ = 100

export async function checkNode(core: Core): Promise<Finding[]> {
  const { failure } = core.store
  if (failure) return [fail('storage', failure.details, 'Make room on the disk. The node recovers by itself.')]
  return [
    ok('storage', 'The database takes writes.'),
    checkReach(core),
    await checkPrekeys(core),
    checkClock(core),
    ...(core.mailbox?.status() ?? []).map(checkRelay),
    ...(await checkQuota(core)),
    ...checkAdapters(core),
    ...(await checkContacts(core)),
    ...(await checkAlerts(core)),
  ]
}

function checkReach({ ownCard }: Core): Finding {
  const { addresses, routes = [] } = ownCard.reachability
  const count = addresses.length + routes.length
  const advice = 'To be reached from other machines, restart with --listen /ip4/0.0.0.0/tcp/0 or --relay ADDRESS.'
  if (count === 0) return warn('addresses', 'This node has none, so it can dial out but cannot invite.', advice)
  const isLocal = routes.length === 0 && addresses.every((each) => isLoopback(each) && !each.includes('/p2p-circuit'))
  return ok('addresses', `Its card has ${count}${isLocal ? ', for this machine only' : ''}.`)
}

async function checkPrekeys({ prekeys, runtime, config }: Core): Promise<Finding> {
  const { signed_prekeys: signed, one_time_prekeys: oneTime } = await prekeys.status()
  const until = signed[0]?.until ?? ''
  const leftMs = Date.parse(until) - runtime.now()
  const advice = 'Check the clock, and run "maepd keys rotate".'
  if (!(leftMs > 0)) return fail('prekeys', 'The signed prekey has expired.', advice)
  if (Date.parse(signed[0]?.created_at ?? '') > runtime.now() + DAY)
    return warn('prekeys', 'The signed prekey was made in the future, so the clock has been set back.', advice)
  const rotation = `The signed one is good until ${until.slice(0, 10)}, and is replaced every ${config.prekey_rotation_days} days.`
  return ok('prekeys', `${rotation} ${oneTime.in_stock} one-time keys are in stock.`)
}

/** There is no time server to ask. The median keeps one contact's wrong clock from being taken for ours. */
function checkClock({ delivery, contacts }: Core): Finding {
  const peers = delivery.connectedPeers()
  const offsets = peers.map((peerId) => delivery.channelTo(peerId)?.terms.clockOffsetMs ?? 0).sort((a, b) => a - b)
  const middle = offsets.slice((offsets.length - 1) >> 1, (offsets.length >> 1) + 1)
  const [nearest] = middle.sort((a, b) => Math.abs(a) - Math.abs(b))
  if (nearest === undefined) return ok('clock', 'Not compared, because no contact is connected.')
  const only = peers.length === 1 && contacts.any(peers[0] as string)?.name
  return judgeClock(nearest, only ? `${only}'s` : `the median of ${peers.length} peers`)
}

function checkRelay({ addresses: [address], state, access, details }: RelayStatus): Finding {
  const where = (address ?? '').replace(/\/p2p\/\w+$/, '')
  switch (state) {
    case 'ready':
      return ok('relay', `${where} serves this node.`)
    case 'connecting':
      return warn('relay', `${where} has not answered yet.`, 'Run doctor again in a few seconds.')
    case 'unreachable':
      return fail(
        'relay',
        `${where} cannot be reached: ${details}`,
        'Check that it runs and that its port is open. To use another, restart with --relay ADDRESS.',
      )
    case 'refused': {
      const advice = {
        paid: 'It wants payment: see "maepd relay quota", and the payment_* settings.',
        'allow-list': 'Give its operator the peer id that "maepd id" shows.',
        open: 'It may be full. Ask its operator, or add another with --relay ADDRESS.',
      }
      return fail('relay', `${where} does not serve this node: ${details}`, advice[access ?? 'open'])
    }
  }
}

async function checkQuota({ mailbox, store, runtime, config }: Core): Promise<Finding[]> {
  const paid = mailbox?.relays.filter(({ standing }) => standing?.access === 'paid') ?? []
  if (paid.length === 0) return []
  const { reportQuota } = await import('../../transports/mailbox/payment/quota-report.js')
  const { relays, cannot_pay: cannotPay } = await reportQuota({ store, runtime, settings: config }, paid)
  return relays.map(({ peer_id: relay, balance: { bytes, messages, seconds }, problem = cannotPay }) => {
    const left = `${bytes} bytes, ${messages} messages and ${seconds} s are left at ${relay}.`
    if (problem === undefined) return ok('quota', left)
    const judge = bytes > 0 && messages > 0 && seconds > 0 ? warn : fail
    return judge('quota', `${left} ${problem}`, 'Set or raise payment_cap, and fund the wallet in "maepd relay quota".')
  })
}

function checkAdapters({ adapters = [] }: Core): Finding[] {
  return adapters
    .flatMap(({ status }) => status ?? [])
    .map(({ name, state, details }) =>
      state === 'running'
        ? ok('adapter', `${name} is running.`)
        : fail('adapter', `${name} did not start: ${details}`, 'Mend that. It starts again when it is next needed.'),
    )
}

async function checkContacts({ contacts, inbox }: Core): Promise<Finding[]> {
  const conflicted = []
  const waiting = []
  for (const kind of [contacts.all(), contacts.natives()]) {
    for await (const contact of kind) {
      if (contact.trust === 'conflicted') conflicted.push(contact.name)
      else if (!blockOn(contact) && inbox.refusal(contact.peerId, 1)) waiting.push(contact.name)
    }
  }
  const findings = []
  if (conflicted.length > 0) {
    const advice = 'Compare fingerprints with the owner, then run "maepd contacts verify".'
    findings.push(fail('contacts', `Cards disagree about ${listed(conflicted)}, so no traffic passes.`, advice))
  }
  if (waiting.length > 0) {
    const advice = 'Acknowledge messages with "maepd inbox --ack", or raise the inbox_max_* settings.'
    findings.push(fail('inbox', `It is full for ${listed(waiting)}, whose messages wait at the sender.`, advice))
  }
  return findings
}

async function checkAlerts({ audit, runtime }: Core): Promise<Finding[]> {
  const entries = await audit.list(AUDIT_ENTRIES_READ)
  const recent = entries.filter(({ alert, at }) => alert && Date.parse(at) > runtime.now() - DAY)
  if (recent.length === 0) return []
  const actions = listed([...new Set(recent.map(({ action }) => action))])
  return [warn('alerts', `The last day had ${actions}.`, 'Read them with "maepd audit".')]
}

function listed(names: string[]): string {
  const more = names.length - MAX_NAMED
  return names.slice(0, MAX_NAMED).join(', ') + (more > 0 ? ` and ${more} more` : '')
}
