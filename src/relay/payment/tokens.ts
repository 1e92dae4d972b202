import { createHmac, timingSafeEqual } from 'node:crypto'
import type { Runtime } from '../../runtime/runtime.js'
import type { Store } from '../../store/store.js'
import { Table } from '../../store/table.js'
import { MaepError } from '../../wire/errors.js'
import { HOUR } from '../../wire/limits.js'

export const TOKEN_LIFETIME_MS = HOUR

const TOKEN = /^(maepq1\.(\w{1,128})\.(\d{1,15}))\.([\w-]{43})$/

/** Quota tokens: a peer id and an expiry under the relay's HMAC. The balance is not in them, so losing one is free. */
export class Tokens {
  readonly #key: Buffer

  constructor(
    store: Store,
    private readonly runtime: Runtime,
  ) {
    const secrets = new Table<string>(store, 'quota_secret', { sealed: true })
    let key = secrets.get('hmac')
    if (key === undefined) secrets.put('hmac', (key = runtime.random(32).toString('hex')))
    this.#key = Buffer.from(key, 'hex')
  }

  /** The same arguments give the same token. */
  issue(peerId: string, expiresAt: number): string {
    const claim = `maepq1.${peerId}.${expiresAt}`
    return `${claim}.${this.mac(claim)}`
  }

  check(token: string, peerId: string): void {
    const [, claim, holder, expiry, mac] = TOKEN.exec(token) ?? []
    if (!claim || !mac || !timingSafeEqual(Buffer.from(mac), Buffer.from(this.mac(claim)))) {
      throw invalid('forged', 'This relay did not issue that quota token.')
    }
    if (holder !== peerId) throw invalid('borrowed', 'That quota token belongs to another peer id.')
    if (Number(expiry) > this.runtime.now()) return
    throw invalid('expired', 'The quota token has expired. Ask for a new one, which is free while there is a balance.')
  }

  private mac(claim: string): string {
    return createHmac('sha256', this.#key).update(claim).digest('base64url')
  }
}

function invalid(reason: string, details: string): MaepError {
  return new MaepError('ERR_TOKEN_INVALID', details, { data: { reason } })
}
