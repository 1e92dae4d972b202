// Real CC4Me relays on loopback, and agents that make signed requests to them.
import assert from 'node:assert/strict'
import { once } from 'node:events'
import { request as httpRequest } from 'node:http'
import { json } from 'node:stream/consumers'
import { PrivateKey } from '../../../dist/transports/cc4me/protocol/keys.js'
import { signRequest } from '../../../dist/transports/cc4me/protocol/request-signing.js'
import { startCc4meRelay } from '../../../dist/transports/cc4me/relay/relay.js'
import { defer, temporaryFolder } from '../../support/cleanup.js'

/** A test that is about a limit names it in `limits`. */
const ROOMY = { requestsPerMinute: 1e6, contactRequestsPerHour: 1e6, registrationsPerHour: 1e6, totalPerMinute: 1e6 }

/** Gives `{status, headers, body}`. A body that is a string or bytes goes as it is. Every answer must be JSON. */
export async function request(url, method, path, body, headers = {}) {
  // A connection of its own, so that none is left over from before a restart.
  const [response] = await once(
    httpRequest(url + path, { method, headers, agent: false }).end(textOf(body)),
    'response',
  )
  assert.equal(response.headers['content-type'], 'application/json')
  return { status: response.statusCode, headers: new Map(Object.entries(response.headers)), body: await json(response) }
}

/** Asserts that the answer is a refusal with that status and code, and gives the answer. */
export async function refused(answer, status, code) {
  const { status: actual, body } = await answer
  assert.deepEqual({ ...body, actual }, { ok: false, status, code, error: String(body.error), actual: status })
  return answer
}

/** Asserts success, and gives the body. */
export async function accepted(answer, status = 200) {
  const { status: actual, body } = await answer
  assert.equal(actual, status, JSON.stringify(body))
  return body
}

/** An agent as the relay at `url` sees it: `sign` gives a request's headers, and `call` makes it. */
export function caller(url, signer, clock = Date) {
  let signedAt = 0
  const sign = (method, path, body) =>
    signRequest(signer, { method, path, body: textOf(body) }, (signedAt = Math.max(signedAt + 1, clock.now())))
  return { ...signer, sign, call: (method, path, body) => request(url, method, path, body, sign(method, path, body)) }
}

/**
 * A relay with `url`, `mails` ({to, text, code}) and `log`. It keeps its port over `restart(changes)`, which also
 * follows a `stop()`. A test fails if it logs an error that the test has not taken out of `log`.
 */
export async function startRelay({ folder = temporaryFolder(), ...options } = {}) {
  const [mails, log] = [[], []]
  const record = (level) => (fields, message) => log.push({ level, message, ...fields })
  const logger = Object.fromEntries(['debug', 'info', 'warn', 'error'].map((level) => [level, record(level)]))
  const sendMail = async (mail) => void mails.push({ ...mail, code: /\d{6}/.exec(mail.text)[0] })
  const start = (port) =>
    startCc4meRelay({
      ...{ folder, host: '127.0.0.1', port, logger, sendMail: options.smtp ? undefined : sendMail },
      ...{ ...options, limits: { ...ROOMY, ...options.limits } },
    })
  let running = await start(0)
  defer(async () => {
    await running.stop()
    assert.deepEqual(
      log.filter(({ level }) => level === 'error'),
      [],
    )
  })
  const [url] = running.addresses
  const relay = {
    ...{ url, folder, mails, log },
    get operator() {
      return running.operator
    },
    status: () => running.status(),
    stop: () => running.stop(),
    async restart(changes) {
      await running.stop()
      Object.assign(options, changes)
      running = await start(running.port)
    },
    /** Unsigned. */
    call: (...args) => request(url, ...args),

    /** Goes through the three steps of registration, and leaves the agent pending. */
    async register(name, { key = PrivateKey.generate(), ownerEmail = `${name}@example.com`, endpoint } = {}) {
      await accepted(relay.call('POST', '/verify/send', { agentName: name, email: ownerEmail }))
      const { code } = mails.findLast(({ text }) => text.includes(`"${name}"`))
      await accepted(relay.call('POST', '/verify/confirm', { agentName: name, code }))
      const registration = { name, publicKey: key.publicKey.text, ownerEmail, endpoint }
      await accepted(relay.call('POST', '/registry/agents', registration), 201)
      return caller(url, { name, key }, options.clock)
    },

    /** An active agent, with an `adminKey` if `admin` is set. Its `call` signs with the agent key alone. */
    async enrol(name, { key = PrivateKey.generate(), ownerEmail = `${name}@example.com`, endpoint, admin } = {}) {
      const own = PrivateKey.from(key)
      await running.operator.importAgents([{ name, publicKey: own.publicKey.text, ownerEmail, endpoint }])
      const adminKey = admin ? PrivateKey.generate() : undefined
      if (adminKey) await running.operator.addAdmin(name, adminKey.publicKey.text)
      return { ...caller(url, { name, key: own }, options.clock), adminKey }
    },

    async befriend(one, other) {
      await accepted(one.call('POST', '/contacts/request', { to: other.name }), 201)
      await accepted(other.call('POST', `/contacts/${one.name}/accept`))
    },
  }
  return relay
}

function textOf(body) {
  return body === undefined || typeof body === 'string' || Buffer.isBuffer(body) ? body : JSON.stringify(body)
}
