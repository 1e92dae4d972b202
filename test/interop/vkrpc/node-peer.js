// The twin of peer/, made of maepd/vkrpc. With `loss`, a seeded share of its UDP datagrams is lost, doubled or late.
import { createInterface } from 'node:readline'
import {
  ErrorCode,
  RpcClient,
  RpcError,
  RpcServer,
  TlWriter,
  UdpCounters,
} from '../../../dist/transports/vkrpc/index.js'
import { Dice } from '../../support/dice.js'
import { request, Tag } from './service.js'

const SCHEMES = { tcp4: 'vkrpc', udp4: 'vkrpc+udp', unix: 'vkrpc+unix' }
const EXTRAS = {
  returnBinlogPos: true,
  returnQueryStats: true,
  requesterId: 42n,
  stringForwardKeys: ['a', 'ключ'],
  executionContext: 'interop',
}
const counters = new UdpCounters()

function udpOptions({ loss, localAddress }) {
  const dice = new Dice('interop')
  const [host, port] = localAddress?.split(':') ?? []
  const impair = (pass) => {
    if (dice.chance(loss)) return
    if (dice.chance(loss)) pass()
    if (dice.chance(loss)) setTimeout(pass, dice.between(1, 20))
    else pass()
  }
  return { counters, local: host && { host, port: Number(port) }, impair: loss ? impair : undefined }
}

async function serve({ network, address, key, encrypt, ...route }) {
  const state = { holding: 0, polling: 0, canceled: 0 }
  let release
  const released = new Promise((resolve) => (release = resolve))
  const aborted = ({ signal }) => new Promise((resolve) => signal.addEventListener('abort', resolve))
  const handlers = {
    [Tag.echo]: ({ body }) => body,
    [Tag.fail]({ body }) {
      throw new RpcError(body.readInt32LE(4), body.toString('utf8', 8))
    },
    async [Tag.hold]({ body }) {
      state.holding++
      await released
      state.holding--
      return body
    },
    [Tag.stall]: aborted,
    async [Tag.poll](call) {
      let gotEmptyReply = false
      call.longPoll(() => ((gotEmptyReply = true), request(Tag.poll)))
      state.polling++
      await aborted(call)
      state.polling--
      if (!gotEmptyReply) state.canceled++
    },
    [Tag.describe](call) {
      const { customTimeoutMs = 0, requesterId = 0n, stringForwardKeys = [], executionContext = '' } = call.extra
      call.resultExtra = { binlogPos: 77n, binlogTime: 88n, stats: { rows: '3' } }
      const headers = { actor: Number(call.actorId), tl2: call.tl2, timeoutMs: customTimeoutMs, executionContext }
      const rest = {
        version: call.connection.version ?? 0,
        requester: Number(requesterId),
        forwardKeys: stringForwardKeys,
      }
      const text = JSON.stringify({ ...headers, ...rest })
      // Version 0 carries only multiples of four.
      return request(Tag.describe, text, ' '.repeat(-Buffer.byteLength(text) & 3))
    },
  }
  const byTag = new Map(Object.entries(handlers).map(([tag, handler]) => [Number(tag), handler]))
  const server = new RpcServer({
    keys: [key],
    encryption: encrypt ? 'required' : undefined,
    version: 'interop',
    udp: udpOptions(route),
    handler: (call) => byTag.get(call.body.readUInt32LE())?.(call),
    onError: (error) => console.error(error),
  })
  const { port } = await server.listen(`${SCHEMES[network]}://${address}`)
  let ending
  commands = {
    state: () => state,
    counters: () => counters,
    release,
    shutdown: () => void (ending = server.shutdown()),
    closed: () => ending,
  }
  return network === 'unix' ? address : address.replace(/\d+$/, port)
}

function outcomeOf(error, signal) {
  if (signal.aborted) return { error: 'canceled' }
  if (!(error instanceof RpcError)) return { error: 'connection', text: `${error.code}: ${error.message}` }
  if (error.code === ErrorCode.clientTimeout) return { error: 'timeout' }
  return { error: 'remote', code: error.code, text: error.message }
}

function connect({ network, address, key, encrypt, version, ...route }) {
  const client = new RpcClient(`${SCHEMES[network]}://${address}`, {
    key: key || undefined,
    encryption: encrypt ? 'required' : undefined,
    maxVersion: version,
    udp: udpOptions(route),
  })
  const controllers = new Map()
  const signalFor = (name) => controllers.set(name, new AbortController()).get(name).signal
  let answered = 0

  async function call({ name, body: text, timeoutMs, serverTimer, actor, tl2, extras }) {
    const signal = signalFor(name)
    // Our client always keeps a timer of its own, unless the header reaches it as a part of the body.
    const header = serverTimer
      ? new TlWriter()
          .nat(0xe352035e)
          .nat(1 << 23)
          .int(timeoutMs)
          .finish()
      : Buffer.alloc(0)
    const options = { signal, timeoutMs: serverTimer ? 0 : timeoutMs, actorId: actor, tl2, extra: extras && EXTRAS }
    try {
      const { body, extra } = await client.call(Buffer.concat([header, Buffer.from(text, 'base64')]), options)
      const { binlogPos = 0n, binlogTime = 0n, stats = null } = extra
      return {
        body: body.toString('base64'),
        extra: { binlogPos: Number(binlogPos), binlogTime: Number(binlogTime), stats },
      }
    } catch (error) {
      return outcomeOf(error, signal)
    }
  }

  async function load({ name, body: text, inFlight, seconds }) {
    const [began, before, failures] = [performance.now(), answered, []]
    let [next, isOver] = [0, false]
    const stop = () => (isOver = true)
    signalFor(name).addEventListener('abort', stop)
    const timer = setTimeout(stop, seconds * 1000)
    async function caller() {
      for (const body = Buffer.from(text, 'base64'); !isOver; answered++) {
        body.writeUInt32LE(++next, 4)
        if (!(await client.call(body)).body.equals(body)) throw new Error('the reply is not the request')
      }
    }
    const note = (error) => failures.push(`${error.code}: ${error.message}`)
    await Promise.all(Array.from({ length: inFlight }, () => caller().catch(note)))
    clearTimeout(timer)
    return { calls: answered - before, seconds: (performance.now() - began) / 1000, failures }
  }

  commands = {
    call,
    load,
    answered: () => answered,
    counters: () => counters,
    cancel: ({ name }) => controllers.get(name).abort(),
    shutdown: () => client.shutdown(),
    close: () => client.close(),
  }
}

let commands = { serve, connect }

createInterface({ input: process.stdin })
  .on('close', () => process.exit())
  .on('line', async (line) => {
    const { id, op, ...fields } = JSON.parse(line)
    try {
      console.log(JSON.stringify({ id, result: await commands[op](fields) }))
    } catch (error) {
      console.log(JSON.stringify({ id, failure: error.stack }))
    }
  })
