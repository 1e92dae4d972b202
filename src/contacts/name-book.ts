import type { Random } from '../crypto/random.js'
import type { Store } from '../store/store.js'
import { Table } from '../store/table.js'
import { MaepError } from '../wire/errors.js'
import { schemeOf, type NativeContact } from './contact.js'
import { assertName } from './names.js'

/** Which contact has each name, and which names are to be had. */
export class NameBook {
  private readonly holders: Table<string>

  constructor(
    store: Store,
    private readonly random: Random,
    private readonly nativeWith: (id: string) => NativeContact | undefined,
  ) {
    this.holders = new Table(store, 'contact-name', { cache: 2048 })
  }

  holderOf(name: string): string | undefined {
    return this.holders.get(name.normalize())
  }

  /** `cc4me:bob` is called bob only until the operator wants that name for another contact. */
  borrowerOf(name: string): NativeContact | undefined {
    const holder = this.nativeWith(this.holderOf(name) ?? '')
    return holder && holder.url === `${schemeOf(holder.url)}:${name}` ? holder : undefined
  }

  /** Refuses a name that is malformed, or that is another peer's. */
  assertFree(name: string, peerId?: string): void {
    assertName(name)
    if (this.isFree(name, peerId)) return
    throw new MaepError('ERR_INVALID_PARAMS', `Another contact is already called ${name}. Choose another name.`)
  }

  /** `name`, or a variant of it that nobody else has. */
  free(peerId: string, name = `peer-${peerId.slice(-6)}`): string {
    return this.isFree(name, peerId)
      ? name
      : this.free(peerId, `${name.slice(0, 56)}-${this.random(2).toString('hex')}`)
  }

  give(name: string, peerId: string): void {
    this.holders.put(name, peerId)
  }

  release(name: string): void {
    this.holders.delete(name)
  }

  private isFree(name: string, peerId?: string): boolean {
    const holder = this.holderOf(name)
    return holder === undefined || holder === peerId || this.borrowerOf(name) !== undefined
  }
}
