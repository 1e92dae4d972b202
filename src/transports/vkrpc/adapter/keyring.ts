import { digest } from '../../../crypto/digest.js'
import type { NativeHost, NativePeer } from '../../../delivery/native.js'
import { SharedKey } from '../key.js'

/** A key stays expected if its contact is never added. */
const MAX_EXPECTED = 16

/** The keys that a listener takes, and whose they are. The servers of one cluster often share one. */
export class Keyring {
  /** A listener needs these without waiting. */
  private keys: SharedKey[] = []
  private expected: SharedKey[] = []
  private holders?: Promise<Map<string, NativePeer[]>>

  constructor(private readonly native: Pick<NativeHost, 'peers'>) {}

  list(): readonly SharedKey[] {
    return [...this.keys, ...this.expected]
  }

  /** Takes a key at once, so that its holder can connect the moment it is a contact. Alone it reaches only engine.*. */
  expect(key: SharedKey): void {
    this.expected = [...this.expected, key].slice(-MAX_EXPECTED)
  }

  /** Reads the contacts again, and gives them. */
  async refresh(): Promise<NativePeer[]> {
    const reading = this.native.peers()
    const holders = (this.holders = reading.then(bySecret))
    try {
      const read = await holders
      if (this.holders === holders) this.adopt(read)
    } catch (error) {
      if (this.holders === holders) this.holders = undefined
      throw error
    }
    return reading
  }

  async holdersOf(key: SharedKey): Promise<NativePeer[]> {
    if (!this.holders) await this.refresh()
    return (await this.holders)?.get(nameOf(key.reveal())) ?? []
  }

  private adopt(holders: Map<string, NativePeer[]>): void {
    this.keys = [...holders.values()].map(([first]) => new SharedKey(first?.secret as Buffer))
    this.expected = this.expected.filter((key) => !holders.has(nameOf(key.reveal())))
  }
}

function bySecret(peers: NativePeer[]): Map<string, NativePeer[]> {
  const holders = new Map<string, NativePeer[]>()
  for (const peer of peers) {
    const name = peer.secret && nameOf(peer.secret)
    if (name) holders.set(name, [...(holders.get(name) ?? []), peer])
  }
  return holders
}

function nameOf(secret: Buffer): string {
  return digest(secret).toString('base64')
}
