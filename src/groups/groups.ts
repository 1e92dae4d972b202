import type { Greeter } from '../delivery/greeter.js'
import type { Incoming } from '../delivery/receiver.js'
import { Signal } from '../runtime/signal.js'
import { Table } from '../store/table.js'
import { asBuffer } from '../wire/base64url.js'
import { encodePayload, type GroupPayload } from '../wire/payload.js'
import { Doorman } from './doorman.js'
import type { Engine } from './engine.js'
import { Intake } from './intake.js'
import { KeyPackages } from './key-packages.js'
import { loadEngine } from './on-demand.js'
import { packetFromPorch, readPacket } from './packets.js'
import type { GroupEvent, GroupParts, GroupSettings, NodeParts } from './parts.js'

/** What every node has of groups: it takes packets in and keeps key packages. The rest is loaded with the first group. */
export class Groups {
  readonly happened = new Signal<[GroupEvent]>()
  /** Set once the node has had anything to do with a group. */
  loaded?: Engine
  private loading?: Promise<Engine>
  private readonly parts: GroupParts
  private readonly used: Table<true>

  constructor(parts: NodeParts & { greeter: Greeter }, settings: GroupSettings) {
    const { store, greeter, delivery } = parts
    const keyPackages = new KeyPackages(parts)
    this.parts = { ...parts, settings, keyPackages, intake: new Intake(store), happened: this.happened }
    this.used = new Table(store, 'groups-used', { cache: 1 })
    greeter.keyPackages = keyPackages
    const doorman = new Doorman(parts, (id) => this.loaded?.register.get(id))
    greeter.onKnock = (from, knock) => {
      const id = doorman.admit(from, knock)
      return id === undefined ? undefined : (frame) => this.hear(id, from, frame)
    }
    delivery.consume('group', (incoming) => this.take(incoming))
    store.recovered.on(() => parts.runtime.run(() => this.resume()))
  }

  /** Call before delivery and the schedule start: the engine has to hear of what they do. */
  async load(): Promise<void> {
    if (this.used.get('')) await this.engine()
  }

  /** Picks up what the disk holds. */
  async resume(): Promise<void> {
    await this.loaded?.resume()
  }

  revokeKeyPackages(): Promise<void> {
    return this.parts.keyPackages.revokeAll()
  }

  /** For what may begin this node's first group. */
  engine(): Promise<Engine> {
    if (!this.used.get('')) this.used.put('', true)
    return (this.loading ??= loadEngine().then(({ Engine }) => (this.loaded = new Engine(this.parts))))
  }

  private async hear(id: string, from: string, frame: Uint8Array): Promise<Uint8Array | undefined> {
    const { store, runtime } = this.parts
    const packet = packetFromPorch(frame)
    if (packet?.type !== 'recall' || packet.group !== id) return undefined
    const parcel = { from, via: 'porch', deadline: runtime.now(), plaintext: asBuffer(frame) }
    const answer = await (await this.engine()).hear(packet, parcel)
    await store.committed()
    return answer && encodePayload({ kind: 'group', packet: answer })
  }

  private take({ contact, payload, plaintext, via, deadline, remember }: Incoming<GroupPayload>): void {
    const { intake, inbox, keyPackages, runtime } = this.parts
    const { peerId: from } = contact
    const packet = readPacket(payload.packet)
    if (packet.type === 'keys') return contact.memberOnly ? undefined : keyPackages.greeted(from, packet.key_packages)
    const refusal = packet.type === 'message' ? inbox.refusal(from, plaintext.length) : undefined
    if (refusal) throw refusal
    intake.push(packet.group, { from, via, deadline, plaintext })
    remember()
    runtime.run(async () => (await this.engine()).wake(packet.group))
  }
}
