import { newHome, runDaemon } from './homes.js'
import { interleave } from './sampling.js'
import { profileFlags, startWorker } from './worker.js'

export const LABELS = {
  embedded: 'maepd embedded',
  sockets: 'maepd through both sockets',
  http: 'JSON-RPC over node:http and fetch',
  'http-request': 'the same server with http.request as its client',
  hyperswarm: '@hyperswarm/rpc',
  libp2p: 'bare libp2p echo',
  'synced-echo': "that echo with a call's three synced writes",
}

/** By count and not by time, or the slower contender would be measured while its code is still being compiled. */
export const WARM_UP = { inFlight: 64, limit: 12_000 }

/** A contender's server and client, each in a process of its own, and connected. */
export async function startPair(contender, options, row) {
  const ours = contender === 'embedded' || contender === 'sockets'
  const start = async (side) => {
    const name = `${row}-${contender}-${side}`
    const home = newHome(options)
    if (contender === 'sockets') await runDaemon(home, options, `${name}-daemon`)
    const worker = startWorker('harness/pair-side.js', profileFlags(ours && options.profile, name))
    await worker('load', ours ? 'maepd' : contender, { home, embedded: contender === 'embedded' })
    return worker
  }
  const [server, client] = [await start('server'), await start('client')]
  await client('connect', await server('serve'))
  return { server, client }
}

/** Gives each contender's samples of `sample(pair, contender)`, or a sentence if a peer's package does not work here. */
export async function compare(row, contenders, options, sample, warmUps = [WARM_UP]) {
  const samplers = {}
  const absent = {}
  for (const contender of contenders.filter((name) => name !== 'synced-echo' || row === 'latency')) {
    try {
      const pair = await startPair(contender, options, row)
      for (const load of warmUps) await pair.client('calls', load)
      samplers[contender] = () =>
        sample(pair, contender).catch((error) => {
          if (contender !== 'hyperswarm') throw error
          absent[contender] ??= `failed: ${error.message}`
        })
    } catch (error) {
      if (error.code !== 'PEER_UNAVAILABLE') throw error
      absent[contender] = error.message
    }
  }
  const samples = await interleave(options.rounds, samplers)
  return { ...samples, ...absent }
}
