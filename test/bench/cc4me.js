// One `maepd cc4me relay run` with 1,000 agents at its limit of 10,000 requests a minute, and the cryptography of a
// message. It fails if a figure misses its target. With --tls every request makes a full TLS 1.3 handshake, which
// takes most of a core on each side: a machine with only two then misses the target for p99.
import assert from 'node:assert/strict'
import { randomUUID } from 'node:crypto'
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import http from 'node:http'
import https from 'node:https'
import { tmpdir } from 'node:os'
import { text } from 'node:stream/consumers'
import { setTimeout as sleep } from 'node:timers/promises'
import { createSecureContext } from 'node:tls'
import { parseArgs } from 'node:util'
import { decrypt, deriveSharedKey, encrypt } from '../../dist/transports/cc4me/protocol/encryption.js'
import { PrivateKey, PublicKey } from '../../dist/transports/cc4me/protocol/keys.js'
import { cleanUp, temporaryFolder } from '../support/cleanup.js'
import { firstJsonLine, maepd, spawnMaepd } from '../support/processes.js'
import { succeeded } from '../support/sockets.js'
import { loopbackCertificate } from '../transports/cc4me/certificates.js'
import { accepted, caller } from '../transports/cc4me/relays.js'
import { describeMachine } from './harness/machine.js'
import { atMost, judge, table } from './harness/report.js'
import { bodyMaker, keepBusy } from './harness/sampling.js'
import { usageOf } from './harness/usage.js'

const AGENTS = 1000
const CONTACTS_PER_AGENT = 10
const BROADCASTS = 20
const REQUESTS = 10_000
/** A little under the minute, so that one more request still falls in it and shows that the limit was reached. */
const LOAD_MS = 58_000
const MESSAGE_BYTES = 1024
const CRYPTO_SAMPLES = 1000

const nameOf = (index) => `agent-${index % AGENTS}`
const endpointOf = (index) => `https://localhost/${nameOf(index)}/network/inbox`

/** Of every hundred requests: how many, and the request that the agent of that index makes. */
const MIX = [
  [40, (index) => ['GET', `/presence/${nameOf(index + 1)}`]],
  [20, () => ['GET', '/contacts']],
  [20, (index) => ['PUT', '/presence', JSON.stringify({ endpoint: endpointOf(index) })]],
  [5, (index) => ['GET', `/presence/batch?agents=${Array.from({ length: 10 }, (_, step) => nameOf(index + step))}`]],
  [5, () => ['GET', '/contacts/pending']],
  [5, () => ['GET', '/admin/broadcasts']],
  [4, () => ['GET', '/admin/keys']],
  [1, () => ['GET', '/registry/agents']],
].flatMap(([share, request]) => Array(share).fill(request))

async function spawnRelay(home, flags) {
  const child = spawnMaepd(['cc4me', 'relay', 'run', '--json', '--home', home, '--listen', '127.0.0.1:0', ...flags])
  return { child, url: (await firstJsonLine(child)).addresses[0] }
}

/** In a run of its own, with no limits, so that the measured relay has the default ones and starts cold. */
async function populate(home, signers) {
  const { child, url } = await spawnRelay(home, ['--rate-total', '1000000'])
  const operate = async (args, input) => succeeded(await maepd(['cc4me', 'relay', ...args, '--home', home], { input }))
  const entryOf = ({ name, key }, index) => ({ name, publicKey: key.publicKey.text, endpoint: endpointOf(index) })
  await operate(['import', '-'], JSON.stringify(signers.map(entryOf)))
  const adminKey = PrivateKey.generate()
  await operate(['admin', 'add', nameOf(0), adminKey.publicKey.text])

  const agents = signers.map((signer) => caller(url, signer))
  await keepBusy({ inFlight: 16, limit: (AGENTS * CONTACTS_PER_AGENT) / 2 }, async (pair) => {
    const [one, other] = [agents[pair % AGENTS], agents[(pair + 1 + Math.floor(pair / AGENTS)) % AGENTS]]
    await accepted(one.call('POST', '/contacts/request', { to: other.name }), 201)
    await accepted(other.call('POST', `/contacts/${one.name}/accept`))
  })
  for (let index = 0; index < BROADCASTS; index++) {
    const payload = JSON.stringify({ message: bodyMaker()(index) })
    const broadcast = { type: 'update', payload, signature: adminKey.sign(payload) }
    await accepted(agents[0].call('POST', '/admin/broadcast', broadcast), 201)
  }
  child.kill('SIGTERM')
  await child.ended
}

/** On a connection of its own, since an agent's requests are too far apart to share one. Gives the status. */
async function send(url, { method, path, body, headers }, secureContext) {
  const outgoing = (secureContext ? https : http).request(url + path, { method, headers, secureContext, agent: false })
  const [response] = await once(outgoing.end(body), 'response')
  await text(response)
  return response.statusCode
}

/** Requests leave on a timetable, and count from when they were due, so a slow answer cannot hide those behind it. */
async function load(url, signers, secureContext) {
  const agents = signers.map((signer) => caller(url, signer))
  const requests = Array.from({ length: REQUESTS + 1 }, (_, index) => {
    // A stride that shares no factor with 100 spreads the kinds over time, and the shift spreads them over agents.
    const [method, path, body] = MIX[(index * 37 + Math.floor(index / AGENTS) * 11) % MIX.length](index)
    return { method, path, body, headers: agents[index % AGENTS].sign(method, path, body) }
  })
  const began = performance.now()
  const [answers, delays] = [[], []]
  for (const [index, request] of requests.slice(0, REQUESTS).entries()) {
    const dueAt = began + (index * LOAD_MS) / REQUESTS
    while (performance.now() < dueAt) await sleep(dueAt - performance.now())
    delays.push(performance.now() - dueAt)
    answers.push(
      send(url, request, secureContext).then(
        (status) => [status, performance.now() - dueAt],
        (error) => [error.code],
      ),
    )
  }
  const results = await Promise.all(answers)
  assert.deepEqual(new Set(results.map(([status]) => status)), new Set([200]))
  assert.equal(await send(url, requests.at(-1), secureContext), 429, 'the load was at the limit')
  return { latencies: results.map(([, latency]) => latency), delays }
}

/** Only Linux keeps the peak. Elsewhere it is what is resident at the end. */
function peakMbOf(pid) {
  if (process.platform !== 'linux') return usageOf(pid).residentMb
  return (/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1] * 1024) / 1e6
}

async function measureRelay(signers, tls) {
  const home = temporaryFolder()
  await populate(home, signers)
  const { cert: ca, files } = tls ? loopbackCertificate() : {}
  const { child, url } = await spawnRelay(
    home,
    tls ? ['--tls-cert', files.certificateFile, '--tls-key', files.keyFile] : [],
  )
  const cpuBefore = usageOf(child.pid).cpuSeconds
  const { latencies, delays } = await load(url, signers, tls && createSecureContext({ ca }))
  const percentile = (rank, times = latencies) => [
    times.toSorted((a, b) => a - b)[Math.ceil((REQUESTS * rank) / 100) - 1],
  ]
  const cpuShare = (usageOf(child.pid).cpuSeconds - cpuBefore) / (LOAD_MS / 1000)
  return [
    { measure: 'Relay, median', unit: 'ms', samples: percentile(50) },
    { measure: 'Relay, p99', unit: 'ms', samples: percentile(99), must: [atMost(50)] },
    { measure: 'Relay, slowest', unit: 'ms', samples: percentile(100) },
    // It is part of the figures above, and large only if the machine is busy with something else.
    { measure: 'Lateness of the load, p99', unit: 'ms', samples: percentile(99, delays) },
    { measure: 'Relay, peak resident', unit: 'MB', samples: [peakMbOf(child.pid)], must: [atMost(512)] },
    { measure: 'Relay, processor', unit: '% of a core', samples: [100 * cpuShare] },
  ]
}

function measureCryptography(signers) {
  const timesOf = (work) =>
    Array.from({ length: CRYPTO_SAMPLES }, (_, index) => {
      const began = performance.now()
      work(index)
      return performance.now() - began
    })
  // From the text of a key that has not been seen: checking it, mapping it to X25519, ECDH and HKDF.
  const derive = (index) => {
    const { name, key } = signers[index % AGENTS]
    return deriveSharedKey(signers[0].key, PublicKey.parse(key.publicKey.text), [nameOf(0), name])
  }
  const [shared, id, plaintext] = [derive(1), randomUUID(), bodyMaker(MESSAGE_BYTES)(0)]
  const sealed = encrypt(shared, plaintext, id)
  return [
    { measure: 'Key derivation', unit: 'ms', samples: timesOf(derive), must: [atMost(1)] },
    {
      measure: 'Encrypt 1 KiB',
      unit: 'ms',
      samples: timesOf(() => encrypt(shared, plaintext, id)),
      must: [atMost(0.1)],
    },
    { measure: 'Decrypt 1 KiB', unit: 'ms', samples: timesOf(() => decrypt(shared, sealed, id)), must: [atMost(0.1)] },
  ]
}

try {
  const { tls } = parseArgs({ options: { tls: { type: 'boolean' } } }).values
  console.log(describeMachine(tmpdir()))
  const signers = Array.from({ length: AGENTS }, (_, index) => ({ name: nameOf(index), key: PrivateKey.generate() }))
  const lines = [...measureCryptography(signers), ...(await measureRelay(signers, tls))].map(judge)
  console.log(table(lines))
  if (lines.some(({ verdict }) => verdict === 'SHORT')) process.exitCode = 1
} finally {
  await cleanUp()
}
