import { noise } from '@chainsafe/libp2p-noise'
import { noiseCrypto } from './noise-crypto.js'
import { boundPieces, type Pieces } from './pieces.js'

interface BufferList {
  byteLength: number
  subarray(): Uint8Array
}

interface EncryptedStream {
  encrypt?: (plaintext: unknown) => BufferList | Uint8Array
  decoder?: { buffer?: Pieces; lengthDecoder?: (buffered: { byteLength: number }) => number }
}

const LENGTH_BYTES = 2
/** Beyond this, the copy costs more than the system call that it saves. */
const MAX_JOINED_BYTES = 64 * 1024
const INCOMPLETE = new RangeError('The length is incomplete')

/** The library's Noise, with faster primitives and two needless costs taken out. A stream that we do not recognise is left alone. */
export const tunedNoise: ReturnType<typeof noise> = (components) => {
  const encrypter = noise({ crypto: noiseCrypto })(components)
  for (const side of ['secureInbound', 'secureOutbound'] as const) {
    const secure = encrypter[side].bind(encrypter)
    encrypter[side] = async (...args) => {
      const secured = await secure(...args)
      reuseEndOfInput(secured.connection as EncryptedStream)
      boundPieces((secured.connection as EncryptedStream).decoder?.buffer)
      joinWrites(secured.connection as EncryptedStream)
      return secured
    }
  }
  return encrypter
}

/** The decoder finds the end of every read by throwing a new RangeError, whose stack trace costs more than decrypting. */
function reuseEndOfInput({ decoder }: EncryptedStream): void {
  const decodeLength = decoder?.lengthDecoder
  if (!decodeLength) return
  decoder.lengthDecoder = (buffered) => {
    if (buffered.byteLength < LENGTH_BYTES) throw INCOMPLETE
    return decodeLength(buffered)
  }
}

/** A length and its message would each get a system call and a TCP segment of their own, and wake the peer twice. */
function joinWrites(stream: EncryptedStream): void {
  const encrypt = stream.encrypt?.bind(stream)
  if (!encrypt) return
  stream.encrypt = (plaintext) => {
    const encrypted = encrypt(plaintext)
    return encrypted.byteLength <= MAX_JOINED_BYTES ? encrypted.subarray() : encrypted
  }
}
