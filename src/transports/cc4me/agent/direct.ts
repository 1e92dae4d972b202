import { MaepError, messageOf } from '../../../wire/errors.js'
import { PROTOCOL_VERSION, sealEnvelope, signEnvelope } from '../protocol/envelope.js'
import { isoTime } from '../protocol/time.js'
import type { Basics } from './basics.js'
import type { Directory } from './directory.js'
import { AddressRefused, reasonIn, type HttpAnswer, type HttpClient } from './http-client.js'
import type { Findings, Outgoing } from './outgoing.js'

/** Receipts on their way at one time. More are not sent, which the protocol allows. */
const MAX_RECEIPTS_IN_FLIGHT = 64

/** D-01 and D-02: one encrypted POST to a contact that is online. */
export class Direct {
  private receiptsInFlight = 0

  constructor(private readonly parts: Basics & { directory: Directory; endpoints: HttpClient }) {}

  async send(outgoing: Outgoing, findings: Findings, signal?: AbortSignal): Promise<void> {
    const { settings, runtime, directory, events } = this.parts
    const { to: recipient, messageId, plaintext, channel } = outgoing
    const { shared } = directory.keysOf(recipient)
    const endpoint = this.endpointOf(recipient, findings)
    const extra = channel === undefined ? (events.isHeard('receipt') ? { receipt: true } : {}) : { channel }
    const letter = { sender: settings.username, recipient, messageId, plaintext, now: runtime.now(), extra }
    const body = JSON.stringify(sealEnvelope(letter, { own: settings.key, shared }))
    const { status, json, tlsHandshakeMs } = await this.request(recipient, endpoint, { method: 'POST', body, signal })
    Object.assign(findings, { httpStatus: status }, tlsHandshakeMs !== undefined && { tlsHandshakeMs })
    if (status >= 200 && status < 300) return
    if (status >= 500) directory.doubt(recipient)
    const reason = status >= 300 && status < 400 ? 'a redirect, which is never followed' : reasonIn(json)
    // Deployed agents answer 400 to everything, a contact list that is out of date included, so only size is final.
    const symbol = status === 413 ? 'ERR_PAYLOAD_TOO_LARGE' : 'ERR_UNREACHABLE'
    throw new MaepError(symbol, `${recipient} answered HTTP ${status}${reason ? `: ${reason}` : ''}.`)
  }

  /** Asks the endpoint for nothing, and gives it once anything there has answered. */
  async probe(username: string, signal?: AbortSignal): Promise<string> {
    this.parts.directory.keysOf(username)
    const endpoint = this.endpointOf(username, {})
    const { status } = await this.request(username, endpoint, { method: 'GET', signal })
    if (status < 500) return endpoint
    throw new MaepError('ERR_UNREACHABLE', `${endpoint} answered HTTP ${status}.`)
  }

  sendReceipt(recipient: string, messageId: string): void {
    const { settings, runtime, directory, endpoints, log } = this.parts
    const endpoint = directory.get(recipient)?.endpoint
    if (!endpoint || this.receiptsInFlight >= MAX_RECEIPTS_IN_FLIGHT) return
    const fields = { version: PROTOCOL_VERSION, type: 'receipt', messageId, sender: settings.username, recipient }
    const receipt = { ...fields, timestamp: isoTime(runtime.now()), payload: { status: 'delivered' } }
    this.receiptsInFlight++
    void endpoints
      .send(endpoint, { method: 'POST', body: JSON.stringify(signEnvelope(receipt, settings.key)) })
      .catch((error: unknown) => log.debug({ details: messageOf(error) }, 'a CC4Me receipt was not sent'))
      .finally(() => this.receiptsInFlight--)
  }

  private endpointOf(username: string, findings: Findings): string {
    const { online, endpoint } = this.parts.directory.get(username) ?? {}
    Object.assign(findings, online !== undefined && { presenceCheck: online }, endpoint && { endpoint })
    if (online === false) throw new MaepError('ERR_UNREACHABLE', `${username} is offline.`)
    if (!endpoint) throw new MaepError('ERR_UNREACHABLE', `${username} has registered no endpoint.`)
    return endpoint
  }

  private async request(username: string, ...args: Parameters<HttpClient['send']>): Promise<HttpAnswer> {
    try {
      return await this.parts.endpoints.send(...args)
    } catch (error) {
      this.parts.directory.doubt(username)
      if (!(error instanceof MaepError && error.cause instanceof AddressRefused)) throw error
      throw new MaepError('ERR_CONFIG', `The endpoint of ${username} is refused: ${error.cause.message}.`)
    }
  }
}
