// How two Nonces and the shared key become an AES key and an IV for each direction.
import { createHash } from 'node:crypto'
import type { CipherKey } from './packet.js'

/** One end of a connection. Only version 0 uses its address, and only later ones the server's time. */
export interface Side {
  nonce: Buffer
  time: number
  ip: number
  port: number
}

export interface KeyMaterial {
  version: number
  client: Side
  server: Side
  secret: Buffer
  /** The result of X25519, in version 2. */
  agreed?: Buffer
}

export type Sender = 'CLIENT' | 'SERVER'

export function initMessage({ version, client, server, secret, agreed }: KeyMaterial, sender: Sender): Buffer {
  const middle = Buffer.alloc(22)
  middle.writeUInt32LE(client.time, 0)
  middle.writeUInt32LE(version === 0 ? server.ip : server.time, 4)
  middle.write(sender, 10)
  if (version === 0) {
    middle.writeUInt16LE(client.port, 8)
    middle.writeUInt32LE(client.ip, 16)
    middle.writeUInt16LE(server.port, 20)
  }
  const nonces = [server.nonce, client.nonce]
  return Buffer.concat([...nonces, middle, secret, ...nonces, ...(agreed ? [agreed] : [])])
}

export function deriveCipherKey(material: KeyMaterial, sender: Sender): CipherKey {
  const message = initMessage(material, sender)
  const digest = (hash: string, from: number): Buffer => createHash(hash).update(message.subarray(from)).digest()
  return { key: Buffer.concat([digest('md5', 1).subarray(0, 12), digest('sha1', 0)]), iv: digest('md5', 2) }
}
