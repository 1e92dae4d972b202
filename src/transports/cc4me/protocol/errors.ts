export type ProtocolFault =
  'key' | 'malformed' | 'version' | 'type' | 'recipient' | 'timestamp' | 'signature' | 'decryption'

/** Input that breaks the protocol. The message says how, and never quotes a key or a plaintext. */
export class Cc4meProtocolError extends Error {
  override readonly name = 'Cc4meProtocolError'

  constructor(
    readonly fault: ProtocolFault,
    message: string,
  ) {
    super(message)
  }
}
