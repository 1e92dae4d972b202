// The one place that wires the parts of a relay together.
import { rm } from 'node:fs/promises'
import { join } from 'node:path'
import type { Connection, PeerId } from '@libp2p/interface'
import { Hono } from 'hono'
import { loadIdentity } from '../contacts/identity.js'
import { Vault } from '../crypto/vault.js'
import type { Clock } from '../runtime/clock.js'
import type { Logger } from '../runtime/logger.js'
import { Runtime } from '../runtime/runtime.js'
import { LevelDisk } from '../store/level-disk.js'
import { Schedule } from '../store/schedule.js'
import { DATABASE_FOLDER, unlockStorageKey } from '../store/store-file.js'
import { Store } from '../store/store.js'
import { Table } from '../store/table.js'
import { isLoopback } from '../transports/libp2p/addresses.js'
import { boundAddresses, confirmAddresses, listen, parseMultiaddr } from '../transports/libp2p/listen.js'
import { createNetwork, type Network } from '../transports/libp2p/network.js'
import { webSockets } from '../transports/libp2p/web-sockets.js'
import { RELAY_PROTOCOL } from '../transports/mailbox/relay-session.js'
import { formatTime } from '../wire/fields.js'
import { formatHostAndPort } from '../wire/host-and-port.js'
import { KIB } from '../wire/limits.js'
import { freeAccess, type Access, type AccessParts } from './access.js'
import { Backlog } from './backlog.js'
import { Circuits, CIRCUITS_PER_PEER } from './circuits.js'
import { Desk } from './desk.js'
import { monitoringRoutes, relayMetrics, serveHttp } from './http.js'
import { DEFAULT_LIMITS, type RelayLimits } from './limits.js'
import { Mailboxes } from './mailboxes.js'
import { Owners } from './owners.js'

const DEFAULT_LISTEN = ['/ip4/0.0.0.0/tcp/0']
/** Each reservation's contacts connect too. */
const CONNECTIONS_PER_RESERVATION = 4
/** For connections that are still shaking hands. libp2p turns everyone away once it has no room. */
const ARRIVING_CONNECTIONS = 256
/** Small, because a relay has many streams, and each may hold a window's worth. */
const STREAM_WINDOW_BYTES = 1024 * KIB

export interface RelayOptions {
  /** A private folder that exists. */
  folder: string
  listen?: string[]
  /** What to print and tell the DHT instead of the addresses listened on. */
  announce?: string[]
  /** Where to serve health, metrics and payment. */
  http?: { host: string; port: number }
  /** The path of the operator's socket. */
  operatorSocket?: string
  /** By default everyone is served. */
  access?: (parts: AccessParts) => Access | Promise<Access>
  limits?: Partial<RelayLimits>
  /** Takes part in the relays' DHT, and joins it through these. */
  dht?: { seeds: string[] }
  passphrase?: string
  logger?: Logger
  clock?: Clock
}

export interface RelayStatus {
  peer_id: string
  addresses: string[]
  http?: string
  access: Access['mode']
  pid: number
  started_at: string
  storage_error?: string
  counts: Record<string, number>
}

export interface Relay {
  status(): Promise<RelayStatus>
  stop(): Promise<void>
}

export async function startRelay(options: RelayOptions): Promise<Relay> {
  const runtime = new Runtime({ clock: options.clock, log: options.logger })
  const vault = new Vault(await unlockStorageKey(options.folder, options.passphrase), runtime.random)
  const store = new Store(await LevelDisk.open(join(options.folder, DATABASE_FOLDER)), vault, runtime)
  const closers: (() => unknown)[] = [() => store.close()]
  let stopped: Promise<void> | undefined
  const stop = (): Promise<void> =>
    (stopped ??= (async () => {
      runtime.stop()
      for (const close of closers.reverse()) await close()
    })())
  try {
    return { status: await assemble(options, store, runtime, closers), stop }
  } catch (error) {
    await stop()
    throw error
  }
}

async function assemble(
  options: RelayOptions,
  store: Store,
  runtime: Runtime,
  closers: (() => unknown)[],
): Promise<Relay['status']> {
  const limits = { ...DEFAULT_LIMITS, ...options.limits }
  const identity = await loadIdentity(store, runtime)
  const base = { store, runtime, identity, schedule: new Schedule(store, runtime) }
  const hasRoomFor = (peerId: string): boolean => owners.has(peerId) || owners.count < limits.mailboxes
  const access = (await options.access?.({ ...base, hasRoomFor })) ?? freeAccess()
  closers.push(() => access.stop?.())
  const owners: Owners = new Owners(base, limits.mailboxes, (peerId) => desk.isPresent(peerId))
  const mailboxes = new Mailboxes(base, limits)
  const backlog = new Backlog(runtime, limits.backlogBytes)
  const isStranger = (owner: string, source: string): boolean => owners.has(owner) && !owners.permits(owner, source)
  const circuits = new Circuits({ access, backlog, isStranger }, limits)
  const mostConnections = CONNECTIONS_PER_RESERVATION * limits.reservations + limits.spareConnections
  const dht = options.dht && (await import('./directory.js'))
  for (const seed of options.dht?.seeds ?? []) parseMultiaddr(seed)

  // A stock libp2p peer has no session, and may reserve wherever no token is needed.
  const mayReserve = (peer: string): boolean => access.serves(peer) && (access.mode !== 'paid' || desk.isAdmitted(peer))
  const network = await createNetwork(
    identity.key,
    {
      addresses: { announce: options.announce?.map((address) => parseMultiaddr(address).toString()) },
      transports: [webSockets],
      services: { relay: circuits.service, ...dht?.directoryServices },
      connectionManager: { maxConnections: mostConnections + ARRIVING_CONNECTIONS },
      connectionGater: {
        denyInboundRelayReservation: (peer: PeerId) => !mayReserve(peer.toString()),
        denyOutboundRelayedConnection: (_source: PeerId, owner: PeerId) => !access.serves(owner.toString()),
      },
    },
    { perConnection: CIRCUITS_PER_PEER + 32, windowBytes: STREAM_WINDOW_BYTES },
  )
  const directory = dht && new dht.Directory(network, owners, runtime)
  const desk: Desk = new Desk({
    ...base,
    access,
    owners,
    mailboxes,
    backlog,
    directory,
    onRegistered: (connection) => dropOthers(network, connection),
  })
  network.addEventListener('peer:disconnect', ({ detail }) => circuits.release(detail))
  network.addEventListener('connection:open', () => keepRoom(network, circuits, mostConnections))
  await network.handle(RELAY_PROTOCOL, (stream, connection) => desk.accept(stream, connection), {
    maxInboundStreams: 2,
  })
  await network.start()
  closers.push(
    () => network.stop(),
    () => circuits.releaseAll(),
  )
  await listen(network, options.listen ?? DEFAULT_LISTEN, new Table(store, 'port'), runtime.log)
  confirmAddresses(network)

  const counts = async (): Promise<Record<string, number>> => ({
    connections: network.getConnections().length,
    reservations: circuits.reservations,
    circuits: circuits.count,
    circuit_bytes_total: circuits.bytesRelayed,
    mailboxes: owners.count,
    owners_connected: desk.present,
    envelopes: mailboxes.usage.count,
    envelope_bytes: mailboxes.usage.bytes,
    deposited_total: desk.counts.deposited,
    collected_total: desk.counts.collected,
    refused_total: desk.counts.refused,
    ...(directory && { dht_relays: directory.knownRelays }),
    ...(await access.counts?.()),
  })
  const http =
    options.http &&
    (await serveHttp(
      [monitoringRoutes(store, () => counts().then(relayMetrics)), access.routes],
      options.http,
      runtime.log,
    ))
  if (http) closers.push(() => http.close())

  const startedAt = formatTime(runtime.now())
  const status = async (): Promise<RelayStatus> => {
    const places = options.announce?.length ? options.announce : boundAddresses(network)
    const addresses = places.map((place) => `${place.replace(/\/p2p\/\w+$/, '')}/p2p/${identity.peerId}`)
    return {
      peer_id: identity.peerId,
      // The first is the one to hand out, so it should work from elsewhere.
      addresses: [...addresses.filter((address) => !isLoopback(address)), ...addresses.filter(isLoopback)],
      http: options.http && `http://${formatHostAndPort({ ...options.http, port: http?.port ?? 0 })}`,
      access: access.mode,
      pid: process.pid,
      started_at: startedAt,
      storage_error: store.failure?.details,
      counts: await counts(),
    }
  }
  if (options.operatorSocket !== undefined) {
    // We hold the database's lock, so a socket that is there was left by a crash.
    if (process.platform !== 'win32') await rm(options.operatorSocket, { force: true })
    const routes = new Hono().get('/status', async (context) => context.json(await status()))
    const operator = await serveHttp([routes, access.operatorRoutes], { path: options.operatorSocket }, runtime.log)
    closers.push(() => operator.close())
  }

  base.schedule.start()
  mailboxes.start()
  if (directory) runtime.run(() => directory.keep(options.dht?.seeds ?? []))
  await store.committed()
  return status
}

/** Circuits go to a peer's oldest connection, which may be that of a process that has died. */
function dropOthers(network: Network, current: Connection): void {
  for (const other of network.getConnections(current.remotePeer))
    if (other !== current) other.abort(new Error('replaced'))
}

/** Pushes out the oldest connection that carries no reservation, so that idle strangers cannot lock owners out. */
function keepRoom(network: Network, circuits: Circuits, most: number): void {
  const connections = network.getConnections()
  if (connections.length <= most) return
  connections
    .sort((first, second) => first.timeline.open - second.timeline.open)
    .find((each) => !circuits.hasReservation(each.remotePeer) || network.getConnections(each.remotePeer)[0] !== each)
    ?.abort(new Error('too many connections'))
}
