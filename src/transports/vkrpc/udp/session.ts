import { secureRandom } from '../../../crypto/random.js'
import type { SharedKey } from '../key.js'
import { clearHeader, sealDatagram } from './datagram.js'
import { deriveKey, pidHash, udpKeyId, type Pids } from './identity.js'
import { IgeDecryptor, IgeEncryptor, IV_BYTES } from './ige.js'
import type { Packet } from './packet.js'

export const reversed = ({ sender, receiver, generation }: Pids): Pids => ({
  sender: receiver,
  receiver: sender,
  generation,
})

/** A key, two pids and a generation, and all that follows from them. Each piece is made when it is first needed. */
export class Session {
  /** Whether the peer is known to have the hash, so that datagrams can carry it in place of the pids. */
  private byHash = false
  private knownHash?: Buffer
  private header?: Buffer
  private encryptor?: IgeEncryptor
  private knownDecryptor?: IgeDecryptor

  /** `pids.sender` is this side. */
  constructor(
    readonly key: SharedKey,
    readonly pids: Pids,
  ) {}

  get hash(): Buffer {
    return (this.knownHash ??= pidHash(this.pids))
  }

  get decryptor(): IgeDecryptor {
    return (this.knownDecryptor ??= new IgeDecryptor(deriveKey(this.key.reveal(), reversed(this.pids))))
  }

  useHash(): void {
    if (!this.byHash) this.header = undefined
    this.byHash = true
  }

  seal(packet: Packet): Buffer {
    this.header ??= clearHeader(this.byHash ? this.hash : this.pids, udpKeyId(this.key.reveal()))
    this.encryptor ??= new IgeEncryptor(deriveKey(this.key.reveal(), this.pids))
    return sealDatagram(this.header, this.encryptor, secureRandom(IV_BYTES), packet)
  }
}
