// The one place that wires the parts of a courier together.
import type { Socket } from 'node:dgram'
import { mkdir } from 'node:fs/promises'
import { networkInterfaces } from 'node:os'
import { join } from 'node:path'
import { IdentityKey } from '../../../crypto/identity-key.js'
import { KEY_BYTES } from '../../../crypto/sizes.js'
import { Vault } from '../../../crypto/vault.js'
import type { Clock } from '../../../runtime/clock.js'
import type { Logger } from '../../../runtime/logger.js'
import { Runtime } from '../../../runtime/runtime.js'
import type { Disk } from '../../../store/disk.js'
import { LevelDisk } from '../../../store/level-disk.js'
import { Schedule } from '../../../store/schedule.js'
import { DATABASE_FOLDER, unlockStorageKey } from '../../../store/store-file.js'
import { Store } from '../../../store/store.js'
import { Table } from '../../../store/table.js'
import { MaepError, messageOf } from '../../../wire/errors.js'
import { MIB } from '../../../wire/limits.js'
import { formatCourierUrl } from '../address.js'
import { assertDifficulty } from '../proof.js'
import { bindSocket, resolveHost } from '../socket.js'
import { Challenges } from './challenges.js'
import { Desk, type Drop } from './desk.js'
import { Forwarder } from './forwarder.js'
import { DEFAULT_DIFFICULTY, DEFAULT_LIMITS, type CourierLimits } from './limits.js'
import { Members } from './members.js'
import { Outlet } from './outlet.js'

const RECEIVE_BUFFER_BYTES = MIB

export interface CourierOptions {
  /** Where its key, members and queues are kept. It is made if it is missing. */
  folder: string
  host: string
  /** 0 picks a free one. */
  port: number
  /** The zero bits that a proof of work must have. */
  difficulty?: number
  limits?: Partial<CourierLimits>
  passphrase?: string
  logger?: Logger
  clock?: Clock
  /** Opens the database, which is LevelDB unless this says otherwise. */
  openDisk?: (folder: string) => Promise<Disk>
}

export interface CourierCounts {
  members: number
  dormant: number
  queued: number
  challenges: number
  /** This and the rest count from the start of the process. */
  received: number
  accepted: number
  delivered: number
  withheld: number
  dropped: Record<Drop, number>
}

export interface Courier {
  readonly publicKey: Buffer
  readonly port: number
  /** `courier://HOST:PORT`, those that work from elsewhere first. */
  readonly addresses: string[]
  counts(): CourierCounts
  stop(): Promise<void>
}

export async function startCourier(options: CourierOptions): Promise<Courier> {
  const { folder, difficulty = DEFAULT_DIFFICULTY, openDisk = (path) => LevelDisk.open(path) } = options
  assertDifficulty(difficulty)
  await mkdir(folder, { recursive: true, mode: 0o700 })
  const runtime = new Runtime({ clock: options.clock, log: options.logger })
  const vault = new Vault(await unlockStorageKey(folder, options.passphrase), runtime.random)
  const store = new Store(await openDisk(join(folder, DATABASE_FOLDER)), vault, runtime)
  let socket: Socket | undefined
  let stopped: Promise<void> | undefined
  const stop = (): Promise<void> =>
    (stopped ??= (async () => {
      runtime.stop()
      await new Promise<void>((resolve) => (socket ? socket.close(resolve) : resolve()))
      await store.close()
    })())

  try {
    const key = await loadKey(store, runtime)
    socket = await listen(options)
    const limits = { ...DEFAULT_LIMITS, ...options.limits }
    const schedule = new Schedule(store, runtime)
    const members = new Members(store, schedule, runtime, limits)
    const challenges = new Challenges(runtime, limits)
    const outlet = new Outlet(socket, runtime, limits)
    const forwarder = new Forwarder(members, outlet, runtime, limits)
    const desk = new Desk({ key, difficulty, limits, store, schedule, runtime, members, challenges, forwarder, outlet })
    socket.on('message', (bytes, from) => runtime.run(() => desk.receive(bytes, from)))
    socket.on('error', (error) => runtime.log.debug({ reason: error.message }, 'a datagram was not sent'))
    store.recovered.on(() => runtime.run(() => forwarder.resume()))
    schedule.start()
    await forwarder.resume()

    const { address, port } = socket.address()
    return {
      publicKey: key.publicKey,
      port,
      addresses: hostsBehind(address).map((host) => formatCourierUrl({ host, port })),
      counts: () => ({
        members: members.total('members'),
        dormant: forwarder.dormantCount,
        queued: members.total('mail'),
        challenges: challenges.count,
        ...desk.counts,
        delivered: forwarder.delivered,
        withheld: outlet.withheld,
        dropped: { ...desk.dropped },
      }),
      stop,
    }
  } catch (error) {
    await stop()
    throw error
  }
}

async function loadKey(store: Store, runtime: Runtime): Promise<IdentityKey> {
  const table = new Table<string>(store, 'courier-key', { sealed: true })
  const seed = table.get('seed') ?? runtime.random(KEY_BYTES).toString('base64url')
  table.put('seed', seed)
  await store.committed()
  return new IdentityKey(Buffer.from(seed, 'base64url'))
}

async function listen({ host, port }: CourierOptions): Promise<Socket> {
  try {
    return withLargeBuffer(await bindSocket(await resolveHost(host), port))
  } catch (cause) {
    throw new MaepError(
      'ERR_LISTEN',
      `The courier cannot listen on UDP ${host}:${port} (${messageOf(cause)}). Choose another address or port.`,
      { cause },
    )
  }
}

/** The default holds under 200 datagrams, which a burst overruns while the ones before it are being verified. */
function withLargeBuffer(socket: Socket): Socket {
  try {
    socket.setRecvBufferSize(RECEIVE_BUFFER_BYTES)
  } catch {
    // Linux grants what it can. Others refuse, and the default stays.
  }
  return socket
}

function hostsBehind(bound: string): string[] {
  if (bound !== '0.0.0.0' && bound !== '::') return [bound]
  return Object.values(networkInterfaces())
    .flatMap((each) => each ?? [])
    .filter(({ family, scopeid }) => family === 'IPv4' || (bound === '::' && !scopeid))
    .sort((first, second) => Number(first.internal) - Number(second.internal))
    .map(({ address }) => address)
}
