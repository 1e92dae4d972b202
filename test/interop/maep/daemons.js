import { connect } from '../../../dist/index.js'
import { defer } from '../../support/cleanup.js'
import { startDaemon } from '../../support/processes.js'

/** A client of a real `maepd run`, with its `peerId`, and its process as `daemon`. */
export async function startMaepd(options) {
  const daemon = await startDaemon(options)
  const client = await connect({ home: daemon.home })
  defer(() => client.close())
  return Object.assign(client, { daemon, peerId: daemon.status.peer_id })
}
