// Real CC4Me agents and nodes on loopback, and stand-ins for what they talk to.
import { once } from 'node:events'
import { randomUUID } from 'node:crypto'
import { createServer } from 'node:http'
import { text } from 'node:stream/consumers'
import { CC4MeNetwork, deriveSharedKey, PrivateKey, sealEnvelope } from 'maepd/cc4me'
import { AdjustableClock } from '../../support/adjustable-clock.js'
import { defer } from '../../support/cleanup.js'
import { startNode } from '../../support/nodes.js'
import { eventually } from '../../support/waiting.js'
import { request, startRelay } from './relays.js'

export const LOCAL = ['127.0.0.1']
const EVENTS = ['message', 'delivery-status', 'contact-request', 'contact-removed', 'key-changed', 'broadcast']

/** A relay, with a `clock` that all its agents share. */
export async function startWorld(options) {
  const clock = new AdjustableClock()
  return Object.assign(await startRelay({ clock, allowInternal: LOCAL, ...options }), { clock })
}

/** An agent that has not started. `heard[event]` fills with its events, and `logs` with its warnings. */
export function makeAgent(relay, username, { hears = EVENTS, ...given } = {}) {
  const logs = []
  const log = (fields, message) => logs.push({ message, ...fields })
  const options = { username, privateKey: PrivateKey.generate(), listen: { port: 0 }, allowInternal: LOCAL, ...given }
  const logger = { debug() {}, info() {}, warn: log, error: log }
  const agent = new CC4MeNetwork({ relayUrl: relay.url, clock: relay.clock, logger, ...options })
  defer(() => agent.stop())
  const heard = Object.fromEntries(hears.map((name) => [name, []]))
  for (const name of hears) agent.on(name, (event) => heard[name].push(event))
  return Object.assign(agent, { name: username, key: options.privateKey, options: { ...options, hears }, heard, logs })
}

/** An active agent that has started. With `admin` it has an `admin`, and an `adminKey`. */
export async function startAgent(relay, username, { admin, ...options } = {}) {
  const { key, adminKey } = await relay.enrol(username, { admin })
  const agent = makeAgent(relay, username, { privateKey: key, ...options })
  const startedAt = Date.now()
  await agent.start()
  // A start polls too, but waits only 5 s for that.
  if (Date.now() - startedAt > 4000) await agent.sync()
  return Object.assign(agent, admin && { adminKey, admin: agent.asAdmin(adminKey) })
}

/** The same agent as a new process would make it. */
export async function restarted(relay, agent, changes) {
  await agent.stop()
  const next = makeAgent(relay, agent.name, { ...agent.options, ...changes })
  await next.start()
  return next
}

/** bmo and atlas, who are contacts. bmo is an admin. */
export async function startPair({ relay, bmo: bmoOptions, atlas: atlasOptions } = {}) {
  relay ??= await startWorld()
  const bmo = await startAgent(relay, 'bmo', { admin: true, ...bmoOptions })
  const atlas = await startAgent(relay, 'atlas', atlasOptions)
  await bmo.requestContact('atlas')
  await atlas.acceptContact('bmo')
  await bmo.getContacts()
  return { relay, clock: relay.clock, bmo, atlas }
}

/** A contact of `agent` that is online at `endpoint`, and that the test speaks for. */
export async function contactAt(relay, agent, name, endpoint) {
  const contact = await relay.enrol(name)
  await contact.call('PUT', '/presence', { endpoint })
  await contact.call('POST', '/contacts/request', { to: agent.name })
  await agent.acceptContact(name)
  return contact
}

/** A node that is an active agent. `cc4me(method, params)` calls a `cc4me.*` method. */
export async function startMember(relay, username, { config, ...options } = {}) {
  const settings = { cc4me_allow_internal: LOCAL, ...config }
  const node = asMember(await startNode({ listen: [], clock: relay.clock, config: settings, ...options }))
  await node.cc4me('register', { username, relay: relay.url, email: `${username}@example.com` })
  await node.cc4me('confirm', { code: relay.mails.at(-1).code })
  await relay.operator.addAdmin(username, (await node.cc4me('admin.key')).public_key)
  await node.cc4me('status')
  return node
}

export function asMember(node) {
  return Object.assign(node, { cc4me: (method, params) => node.request(`cc4me.${method}`, params) })
}

/** What `from` would post to `to`. Each has a `name` and a `key`. */
export function envelopeFor(from, to, payload, changes) {
  const shared = deriveSharedKey(from.key, to.key.publicKey, [from.name, to.name])
  const letter = { sender: from.name, recipient: to.name, messageId: randomUUID(), now: Date.now() }
  return sealEnvelope({ ...letter, plaintext: JSON.stringify(payload), ...changes }, { own: from.key, shared })
}

export function post(agent, body) {
  return request(agent.status.endpoint, 'POST', '', body)
}

/** `answer(request, response)` gives the JSON to answer with, or nothing if it has dealt with `response` itself. */
export async function startServer(answer = () => ({ ok: true })) {
  const requests = []
  const server = createServer(async (incoming, response) => {
    const { method, url, headers } = incoming
    const request = { method, url, headers, body: await text(incoming) }
    requests.push(request)
    const json = await answer(request, response)
    if (json !== undefined) response.end(JSON.stringify(json))
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  defer(() => new Promise((resolve) => (server.close(resolve), server.closeAllConnections())))
  const { port } = server.address()
  return { url: `http://127.0.0.1:${port}`, port, requests }
}

/** The relay behind a proxy, which passes each answer's JSON through `edits[path]` as a dishonest or older relay would. */
export async function editedRelay(relay) {
  const edits = {}
  const proxy = await startServer(async ({ method, url, headers, body }, response) => {
    const signed = Object.entries(headers).filter(([name]) => /^(authorization|x-)/.test(name))
    const answer = await request(relay.url, method, url, body || undefined, Object.fromEntries(signed))
    response.statusCode = answer.status
    return edits[url.split('?')[0]]?.(answer.body) ?? answer.body
  })
  return { ...relay, url: proxy.url, requests: proxy.requests, edits }
}

/** Lets time pass at one stroke. Passing it bit by bit would make the requests that it causes time out. */
export function after(clock, durationMs, check) {
  clock.skip(durationMs)
  return eventually(check)
}

export const payloadsOf = (agent) => agent.heard.message.map(({ payload }) => payload)

export const statusesOf = (agent, { messageId }) =>
  agent.heard['delivery-status'].filter((each) => each.messageId === messageId).map(({ status }) => status)
