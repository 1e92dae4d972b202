// Joins a CC4Me agent to a node: for contacts that know only CC4Me, and as a carrier between two nodes that are agents.
import type { NativePeer, NativeProtocol } from '../../delivery/native.js'
import type { Transport } from '../../delivery/transport.js'
import { MaepError } from '../../wire/errors.js'
import { MIB, SECOND } from '../../wire/limits.js'
import type { AdapterOptions } from '../adapter.js'
import { carrier } from '../carrier/carrier.js'
import type { CarrierHost, Pipe, Pipes, PipeSink } from '../carrier/pipes.js'
import { Enrolment } from './adapter/enrolment.js'
import { handleOf, parseHandle, routeOf } from './adapter/handles.js'
import { MAX_PACKET_BYTES } from './adapter/post-pipe.js'
import type { Cc4meSettings } from './adapter/settings.js'

export interface Cc4meTransport extends Transport {
  /** For the `cc4me.*` methods, once the adapter has started. */
  enrolment(): Enrolment
}

export function createAdapter(options: AdapterOptions<Cc4meSettings>): Cc4meTransport {
  const pipes = new Cc4mePipes(options)
  return Object.assign(carrier(pipes), { enrolment: () => pipes.enrolment })
}

class Cc4mePipes implements Pipes {
  readonly name = 'cc4me'
  readonly schemes = ['cc4me']
  readonly maxPacketBytes = MAX_PACKET_BYTES
  /** A post waits for the one before, and may wait for the relay at both ends. */
  readonly pace = { windowBytes: MIB, ackTimeoutMs: 10 * SECOND, bytesPerSecond: MIB / 8 }
  readonly native: NativeProtocol = {
    check: (url, secret) => this.check(url, secret),
    send: (peer, { msgId, body }, signal) => this.enrolment.member.send(usernameOf(peer), msgId, body, signal),
    probe: (peer, signal) => this.enrolment.member.probe(usernameOf(peer), signal),
  }
  enrolment!: Enrolment

  constructor(private readonly options: AdapterOptions<Cc4meSettings>) {}

  start(host: CarrierHost): Promise<void> {
    const { store, settings, listen } = this.options
    this.enrolment = new Enrolment({ store, settings, host }, listen[0])
    return this.enrolment.start()
  }

  stop(): Promise<void> {
    return this.enrolment.stop()
  }

  routes(): string[] {
    const status = this.enrolment.current?.network.status
    return status ? [routeOf(status.username, status.publicKey)] : []
  }

  open(route: string, sink: PipeSink): Promise<Pipe> {
    return this.enrolment.member.pipes.open(route, sink)
  }

  private async check(url: string, secret: Buffer | undefined): Promise<string> {
    const { username } = parseHandle(url)
    if (secret) throw new MaepError('ERR_INVALID_PARAMS', 'A CC4Me contact is known by its key, and takes no secret.')
    await this.enrolment.member.befriend(username)
    return handleOf(username)
  }
}

function usernameOf({ url }: NativePeer): string {
  return parseHandle(url).username
}
