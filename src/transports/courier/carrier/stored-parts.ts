import { withPlaintextCodec } from '../../../store/codecs.js'
import type { Store } from '../../../store/store.js'
import { Table } from '../../../store/table.js'
import type { PartStore } from '../client/unpacker.js'

interface Row {
  sender: string
  at: number
  plaintext: Buffer
}

/** The fragments of unfinished messages, sealed in the node's store. */
export function storedParts(store: Store): PartStore {
  const codec = withPlaintextCodec<Row>(({ sender, at }) => ({ sender, at }))
  const rows = new Table<Row>(store, 'courier-part', { sealed: true, codec })
  return {
    async load() {
      const parts = []
      for await (const [, { sender, at, plaintext }] of rows.entries()) parts.push({ sender, at, packet: plaintext })
      return parts
    },
    keep(name, { sender, at, packet }) {
      rows.put(name, { sender, at, plaintext: packet })
      return store.committed()
    },
    drop: (names) => names.forEach((name) => rows.delete(name)),
  }
}
