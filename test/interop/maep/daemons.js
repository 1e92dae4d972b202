import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { connect } from '../../../dist/index.js'
import { defer, temporaryFolder } from '../../support/cleanup.js'
import { firstJsonLine, spawnMaepd, startDaemon } from '../../support/processes.js'
import { relaysAre } from '../../support/relays.js'

/** A client of a real `maepd run`, with its `peerId`, and its process as `daemon`. */
export async function startMaepd(options) {
  return clientOf(await startDaemon(options))
}

/** The same for one that listens nowhere, so that its relay, if it has one, is the only way to it. */
export async function startHiddenMaepd(relay) {
  const home = temporaryFolder()
  writeFileSync(join(home, 'config.json'), JSON.stringify({ listen: [] }))
  const child = spawnMaepd(['run', '--json', '--home', home, ...(relay ? ['--relay', relay.address] : [])])
  const node = await clientOf({ home, status: await firstJsonLine(child) })
  if (relay) await relaysAre(node, 'ready')
  return node
}

async function clientOf(daemon) {
  const client = await connect({ home: daemon.home })
  defer(() => client.close())
  return Object.assign(client, { daemon, peerId: daemon.status.peer_id })
}
