import type { ResultOf } from '../api/table.js'
import { painted, toned, type Toned } from './colour.js'
import { columns, counted, labelled, printable, shortTime } from './terminal.js'

type Status = ResultOf<'node.status'>

/** As many as fit on a screen below the rest. */
export const PEERS_SHOWN = 12

export function describeStatus(status: Status): string {
  const { version, home = '', pid, started_at: startedAt, storage_error: storageError } = status
  const heading = `maepd ${version} is ${painted('good', 'running')} in ${printable(home)} (pid ${pid}, since ${shortTime(startedAt)}).`
  const details = columns([
    ['storage', storageError && toned('bad', storageError)],
    ['peer id', status.peer_id],
    ...labelled(
      'addresses',
      status.addresses.map((address) => address.replace(`/p2p/${status.peer_id}`, '')),
    ),
    ...labelled(
      'relays',
      status.relays.map((relay) => stateOf(relay.peer_id, relay)),
    ),
    ...labelled(
      'adapters',
      status.adapters.map((adapter) => stateOf(adapter.name, adapter)),
    ),
    ['metrics', status.metrics],
    ['contacts', `${status.contacts} (${status.connected} connected)`],
    ['inbox', `${counted(status.inbox, 'message')} to acknowledge`],
    ['outbox', `${counted(status.outbox, 'message')} to deliver`],
  ])
  return [`${heading}\n${details}`, ...describePeers(status)].join('\n\n')
}

export function describeIdentity(status: Status): string {
  return columns([
    ['peer id', status.peer_id],
    ['node id', status.node_id],
    ['fingerprint', status.fingerprint],
    ...labelled('addresses', status.addresses),
  ])
}

function stateOf(name: string, { state, details }: { state: string; details?: string }): Toned {
  const tone = state === 'ready' || state === 'running' ? 'good' : state === 'connecting' ? 'warn' : 'bad'
  return toned(tone, `${name} ${state}${details ? `: ${details}` : ''}`)
}

function describePeers({ peers = [], contacts }: Status): string[] {
  if (contacts === 0) return ['To pair, run "maepd invite" here and "maepd join TOKEN" on the other machine.']
  if (peers.length === 0) return []
  const rows = peers.map(({ name, via, queued, problem }) => [
    name,
    via ? toned(problem ? 'warn' : 'good', via) : toned('dim', 'no link'),
    queued > 0 ? toned('warn', String(queued)) : '0',
    problem,
  ])
  const table = columns([['PEER', 'ROUTE', 'QUEUED', peers.some(({ problem }) => problem) ? 'NOTE' : ''], ...rows])
  return [peers.length < contacts ? `${table}\n${contacts - peers.length} more are in "maepd contacts list".` : table]
}
