// Prometheus metrics of a node. They hold totals only, and name no peer.
import { join } from 'node:path'
import { Counter, Gauge, Registry } from 'prom-client'
import type { Core } from '../node/core.js'
import { countOutbox } from '../node/overview.js'
import { monitoringRoutes, serveHttp } from '../relay/http.js'
import { roomTakenBy } from '../store/level-disk.js'
import { DATABASE_FOLDER } from '../store/store-file.js'
import { formatHostAndPort, type HostAndPort } from '../wire/host-and-port.js'

export interface MetricsServer {
  url: string
  close(): Promise<void>
}

export async function serveMetrics(core: Core, home: string, where: HostAndPort): Promise<MetricsServer> {
  const registry = new Registry()
  addCounters(core, registry)
  addGauges(core, home, registry)
  const server = await serveHttp(
    [monitoringRoutes(core.store, () => Promise.resolve(registry))],
    where,
    core.runtime.log,
  )
  return {
    url: `http://${formatHostAndPort({ ...where, port: server.port ?? 0 })}/metrics`,
    close: () => server.close(),
  }
}

function addCounters({ outbox, inbox, audit, delivery, store }: Core, registry: Registry): void {
  const counter = (name: string, help: string, ...labelNames: string[]): Counter =>
    new Counter({ name: `maepd_${name}_total`, help, labelNames, registers: [registry] })
  const finished = counter('outbox_finished', 'Messages, calls and answers that left the outbox.', 'kind', 'state')
  const received = counter('inbox_received', 'Messages that reached the inbox.', 'via', 'security')
  const links = counter('links_opened', 'Times that a peer came up, or moved to another transport.', 'via')
  const alerts = counter('security_alerts', 'Alerts in the audit log.', 'action')
  const failures = counter('storage_failures', 'Times that the disk stopped taking writes.')
  outbox.finished.on(({ kind, state }) => store.afterCommit(() => finished.inc({ kind, state })))
  inbox.added.on(({ via, security }) => received.inc({ via, security }))
  delivery.connectivity.on((_peerId, via) => void (via && links.inc({ via })))
  audit.recorded.on(({ alert, action }) => void (alert && alerts.inc({ action })))
  store.failed.on(() => failures.inc())
}

function addGauges(core: Core, home: string, registry: Registry): void {
  const { contacts, delivery, inbox, mailbox, adapters = [], store } = core
  const gauge = (name: string, help: string, read: () => number | Promise<number>): void =>
    void new Gauge({
      name: `maepd_${name}`,
      help,
      registers: [registry],
      async collect() {
        this.set(await read())
      },
    })
  const tally = (name: string, help: string, label: string, read: () => string[]): void =>
    void new Gauge({
      name: `maepd_${name}`,
      help,
      labelNames: [label],
      registers: [registry],
      collect() {
        this.reset()
        for (const value of read()) this.inc({ [label]: value })
      },
    })
  gauge('contacts', 'Contacts of every protocol.', () => contacts.count)
  gauge('inbox_messages', 'Messages that no client has acknowledged.', () => inbox.count())
  gauge('outbox_messages', 'Messages and calls that have not been delivered yet.', () => countOutbox(core))
  gauge('storage_writable', '1 while the disk takes writes.', () => Number(!store.failure))
  gauge('database_bytes', 'The room that the database takes on the disk.', () =>
    roomTakenBy(join(home, DATABASE_FOLDER)),
  )
  tally('connected_peers', 'Peers with an open link.', 'via', () =>
    delivery.connectedPeers().flatMap((peerId) => delivery.channelTo(peerId)?.via ?? []),
  )
  tally('relays', "This node's relays.", 'state', () => mailbox?.status().map(({ state }) => state) ?? [])
  tally('adapters', 'Adapters that have been needed.', 'state', () =>
    adapters.flatMap(({ status }) => status?.state ?? []),
  )
}
