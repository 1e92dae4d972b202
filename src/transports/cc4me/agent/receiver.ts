import { Signal } from '../../../runtime/signal.js'
import { MaepError } from '../../../wire/errors.js'
import { openEnvelope, readEnvelope, verifyEnvelope, type Envelope } from '../protocol/envelope.js'
import { Cc4meProtocolError } from '../protocol/errors.js'
import type { Basics } from './basics.js'
import type { Direct } from './direct.js'
import type { Directory } from './directory.js'
import type { Handover } from './handover.js'
import { decodePayload } from './payloads.js'
import type { Message } from './types.js'

/** Takes a channel's messages, repeats included. What it throws goes back to the sender. */
export type ChannelHandler = (message: Message) => unknown

interface ReceiverParts extends Basics {
  directory: Directory
  direct: Direct
  handover: Handover
  channels: ReadonlyMap<string, ChannelHandler>
}

/** Checks an envelope from anyone at all, and hands over what a contact has really sent. */
export class Receiver {
  readonly receiptCame = new Signal<[from: string, messageId: string]>()

  constructor(private readonly parts: ReceiverParts) {}

  /** Gives nothing for a receipt. */
  async receive(value: unknown): Promise<Message | undefined> {
    const { settings, runtime, directory, handover, direct } = this.parts
    const envelope = readEnvelope(value, { recipient: settings.username, now: runtime.now() })
    const { sender, messageId, timestamp, channel } = envelope
    const plaintext = await this.authenticate(envelope)
    directory.heardFrom(sender)
    if (plaintext === undefined) {
      if (envelope.payload.status === 'delivered') this.receiptCame.emit(sender, messageId)
      return undefined
    }
    const payload = decodePayload(plaintext)
    if (!payload) throw new Cc4meProtocolError('malformed', 'The message is not a JSON object.')
    const message: Message = { sender, messageId, timestamp, payload, verified: true, via: 'direct' }
    if (channel !== undefined) await this.handlerOf(channel)(message)
    else await handover.give(message)
    // An agent that has not asked would refuse a receipt, or take it for a message.
    if (envelope.receipt === true) direct.sendReceipt(sender, messageId)
    return message
  }

  private async authenticate(envelope: Envelope): Promise<string | undefined> {
    const { directory } = this.parts
    const wasKnown = directory.get(envelope.sender) !== undefined
    // It may have accepted our request a moment ago.
    if (!wasKnown) await directory.recheck(envelope.sender)
    const keys = directory.keysOf(envelope.sender)
    const plaintext =
      envelope.type === 'receipt' ? void verifyEnvelope(envelope, keys.sender) : openEnvelope(envelope, keys)
    if (!wasKnown) return plaintext
    // Only after the signature, so that a forger cannot use up the allowance that keeps revocation prompt.
    await directory.recheck(envelope.sender)
    directory.keysOf(envelope.sender)
    return plaintext
  }

  private handlerOf(channel: unknown): ChannelHandler {
    const handler = typeof channel === 'string' && this.parts.channels.get(channel)
    if (handler) return handler
    throw new MaepError('ERR_NOT_FOUND', 'This agent has no such channel.')
  }
}
