// All that a node holds of MAEP v1 until a v1 contact or an incoming v1 stream needs the adapter.
import type { Connection, Stream } from '@libp2p/interface'
import type { Audit } from '../../contacts/audit.js'
import type { Contacts } from '../../contacts/contacts.js'
import type { Destination } from '../../delivery/transport.js'
import { V1 } from '../../delivery/native-mail.js'
import type { NativeLetter, NativeOutcome, NativePeer } from '../../delivery/native.js'
import type { BuiltIns } from '../../rpc/built-ins.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { Store } from '../../store/store.js'
import { Table } from '../../store/table.js'
import type { V1Adapter } from '../maep-v1/adapter.js'
import type { Conversation } from '../maep-v1/conversations.js'
import type { PeerNetwork } from './peer-network.js'

export const V1_HELLO_PROTOCOL = '/maep/hello/1.0.0'
export const V1_RPC_PROTOCOL = '/maep/rpc/1.0.0'

/** What the adapter needs of the node. */
export interface V1Host {
  store: Store
  contacts: Contacts
  audit: Audit
  builtIns: BuiltIns
  runtime: Runtime
  /** Whatever is queued for this contact is worth trying now. */
  peerAppeared(peerId: string): void
}

export interface V1Parts extends V1Host {
  peers: PeerNetwork
  conversations: Table<Conversation>
  pushTimes: Table<number[]>
  destinationOf(peerId: string): Destination | undefined
}

export class V1Gate {
  private parts?: V1Parts
  private adapter?: Promise<V1Adapter>

  constructor(private readonly peers: PeerNetwork) {}

  /** Undefined until the adapter has been needed. */
  get status(): { name: string; state: 'running' } | undefined {
    return this.adapter && { name: V1, state: 'running' }
  }

  /** Call before the transports start. */
  attach(host: V1Host): void {
    const { peers } = this
    const conversations = new Table<Conversation>(host.store, 'v1-conversation')
    const pushTimes = new Table<number[]>(host.store, 'v1-push-times')
    // Here, because a contact can be removed while the adapter is not loaded.
    host.contacts.removed.on(({ peerId }) => [conversations, pushTimes].forEach((table) => table.delete(peerId)))
    this.parts = {
      ...host,
      peers,
      conversations,
      pushTimes,
      destinationOf: (peerId) => peers.running.host.contacts.get(peerId),
    }
  }

  async answer(stream: Stream, connection: Connection): Promise<void> {
    return (await this.load()).answer(stream, connection)
  }

  async send(peer: NativePeer, letter: NativeLetter, signal: AbortSignal): Promise<NativeOutcome> {
    return (await this.load()).send(peer.id, letter, signal)
  }

  async call(
    peer: NativePeer,
    request: { method: string; params: unknown; timeoutMs: number },
    signal: AbortSignal,
  ): Promise<unknown> {
    return (await this.load()).call(peer.id, request, signal)
  }

  async probe(peer: NativePeer, signal: AbortSignal): Promise<string> {
    return (await this.load()).probe(peer.id, signal)
  }

  /** A peer that we dialled in v2 does not speak it. */
  async noteNoV2(peerId: string): Promise<void> {
    ;(await this.load()).versions.noteNoV2(peerId)
  }

  private load(): Promise<V1Adapter> {
    return (this.adapter ??= import('../maep-v1/adapter.js').then(
      ({ V1Adapter }) => new V1Adapter(this.parts as V1Parts),
    ))
  }
}
