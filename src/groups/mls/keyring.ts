import type { Decoder, EpochReceiverData, GroupState, SecretTree } from 'ts-mls'
import { decodeGroupState, encodeGroupState } from 'ts-mls/clientState.js'
import { encode } from 'ts-mls/codec/tlsEncoder.js'
import { decodeEpochReceiverData, epochReceiverDataEncoder } from 'ts-mls/epochReceiverData.js'
import { decodeSecretTree, secretTreeEncoder } from 'ts-mls/secretTree.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { Codec } from '../../store/codecs.js'
import type { Plan, Schedule } from '../../store/schedule.js'
import type { Store } from '../../store/store.js'
import { Table } from '../../store/table.js'
import { asBuffer } from '../../wire/base64url.js'
import { MaepError } from '../../wire/errors.js'
import { EARLIER_EPOCHS, LINGER_MS } from '../limits.js'

/** A message turns one ratchet, and rewrites only the row that has it. */
const RATCHETS_PER_ROW = 16

/** The MLS state of each group, sealed, and cut into rows by how often each part changes. */
export class Keyring {
  /** What it takes to commit, to follow a commit and to send, in the latest epoch. */
  private readonly states: Table<GroupState>
  /** What it takes to read, in that epoch and a few before it. */
  private readonly readers: Table<EpochReceiverData>
  private readonly ratchets: Table<SecretTree>
  /** Newest first. */
  private readonly epochs: Table<{ id: string; rows: number }[]>
  private readonly planDrop: Plan

  constructor(private readonly parts: { store: Store; schedule: Schedule; runtime: Runtime }) {
    const { store, schedule } = parts
    const table = <Value>(name: string, cache: number, codec: Codec<Value>): Table<Value> =>
      new Table(store, name, { sealed: true, cache, codec })
    this.states = table('mls-state', 16, tlsCodec(encodeGroupState, decodeGroupState))
    this.readers = table('mls-epoch', 16, tlsCodec(encode(epochReceiverDataEncoder), decodeEpochReceiverData))
    this.ratchets = table('mls-ratchets', 256, tlsCodec(encode(secretTreeEncoder), decodeSecretTree))
    this.epochs = new Table(store, 'mls-epochs', { cache: 256 })
    this.planDrop = schedule.task('drop epoch', (key) => {
      const [group, id] = key.split('/') as [string, string]
      this.keepOnly(group, (epoch, age) => age === 0 || epoch !== id)
    })
  }

  has(group: string, id: string): boolean {
    return this.epochsOf(group).some((epoch) => epoch.id === id)
  }

  /** The latest epoch. */
  state(group: string): GroupState {
    const [latest] = this.epochsOf(group)
    const state = this.states.get(group)
    if (!latest || !state) throw new MaepError('ERR_STORE_FORMAT', `The keys of group ${group} are missing.`)
    return { ...state, secretTree: this.secretTree(group, latest.id) }
  }

  reader(group: string, id: string): EpochReceiverData {
    return { ...(this.readers.get(`${group}/${id}`) as EpochReceiverData), secretTree: this.secretTree(group, id) }
  }

  /** Makes an epoch the latest. Of the one before, only what reads its messages stays. */
  enter(group: string, id: string, state: GroupState): void {
    const { groupContext, ratchetTree, keySchedule, secretTree } = state
    const [previous] = this.epochsOf(group)
    if (previous) this.planDrop(`${group}/${previous.id}`, this.parts.runtime.now() + LINGER_MS)
    this.keepOnly(group, (_, age) => age < EARLIER_EPOCHS)
    this.epochs.put(group, [{ id, rows: Math.ceil(secretTree.length / RATCHETS_PER_ROW) }, ...this.epochsOf(group)])
    this.states.put(group, { ...state, secretTree: [], historicalReceiverData: new Map() })
    this.readers.put(`${group}/${id}`, {
      groupContext,
      ratchetTree,
      senderDataSecret: keySchedule.senderDataSecret,
      resumptionPsk: new Uint8Array(),
      secretTree: [],
    })
    this.turn(group, id, [], secretTree)
  }

  /** Stores the ratchets that differ. */
  turn(group: string, id: string, before: SecretTree, after: SecretTree): void {
    if (!this.has(group, id)) return
    for (let start = 0; start < after.length; start += RATCHETS_PER_ROW) {
      const row = after.slice(start, start + RATCHETS_PER_ROW)
      if (row.some((ratchet, at) => ratchet !== before[start + at]))
        this.ratchets.put(`${group}/${id}/${start / RATCHETS_PER_ROW}`, row)
    }
  }

  destroy(group: string): void {
    this.keepOnly(group, () => false)
    this.states.delete(group)
  }

  private epochsOf(group: string): { id: string; rows: number }[] {
    return this.epochs.get(group) ?? []
  }

  private secretTree(group: string, id: string): SecretTree {
    const rows = this.epochsOf(group).find((epoch) => epoch.id === id)?.rows ?? 0
    return Array.from({ length: rows }, (_, row) => this.ratchets.get(`${group}/${id}/${row}`) ?? []).flat()
  }

  private keepOnly(group: string, keeps: (id: string, age: number) => boolean): void {
    const all = this.epochsOf(group)
    const kept = all.filter(({ id }, age) => keeps(id, age))
    for (const { id, rows } of all.filter((epoch) => !kept.includes(epoch))) {
      this.readers.delete(`${group}/${id}`)
      for (let row = 0; row < rows; row++) this.ratchets.delete(`${group}/${id}/${row}`)
    }
    if (kept.length > 0) this.epochs.put(group, kept)
    else this.epochs.delete(group)
  }
}

function tlsCodec<Value>(encoder: (value: Value) => Uint8Array, decoder: Decoder<Value>): Codec<Value> {
  return {
    encode: (value) => asBuffer(encoder(value)),
    decode(bytes) {
      const decoded = decoder(new Uint8Array(bytes), 0)
      if (!decoded) throw new MaepError('ERR_STORE_FORMAT', 'The keys of a group are damaged. Restore a backup.')
      return decoded[0]
    },
  }
}
