import { Recent } from '../../../runtime/recent.js'
import type { Runtime } from '../../../runtime/runtime.js'
import { Timer } from '../../../runtime/timer.js'
import { messageOf } from '../../../wire/errors.js'
import { Command, type Datagram } from '../datagram.js'
import type { Connection } from './connection.js'

/** After so many, the courier's own resends and the next heartbeat take over. */
const MAX_PULLS = 16
const REMEMBERED_SIGNATURES = 4096

/**
 * Takes mail from the courier, one datagram at a time, and acknowledges each only once `take` has resolved. The
 * courier waits seconds before it resends, so after each 302 this asks again until the next datagram or a 200 comes.
 */
export class Collector {
  private readonly taken = new Recent<true>(REMEMBERED_SIGNATURES)
  private readonly pull: Timer
  private pulls = 0
  private lastSignature?: Buffer
  private busy = false

  constructor(
    private readonly connection: Connection,
    private readonly runtime: Runtime,
    private readonly take: (mail: Datagram) => void | Promise<void>,
  ) {
    this.pull = new Timer(runtime, () => this.askAgain())
    connection.heard.on((datagram) => {
      if (datagram.command === Command.mail) runtime.run(() => this.receive(datagram))
      else if (datagram.command === Command.noMail && connection.isFromCourier(datagram)) this.pull.clear()
    })
  }

  private async receive(mail: Datagram): Promise<void> {
    if (this.busy || !this.connection.courierKey) return
    const id = mail.signature.toString('latin1')
    if (!this.taken.get(id)) {
      this.pull.clear()
      this.busy = true
      try {
        await this.take(mail)
      } catch (error) {
        return this.runtime.log.debug({ details: messageOf(error) }, 'mail stays with the courier for now')
      } finally {
        this.busy = false
      }
      this.taken.set(id, true)
    }
    this.lastSignature = mail.signature
    this.pulls = 0
    this.acknowledge()
  }

  /** Either the 302 was lost or what it drew. */
  private askAgain(): void {
    if (++this.pulls > MAX_PULLS) return
    this.acknowledge()
    this.connection.send(this.connection.command(Command.heartbeat))
  }

  private acknowledge(): void {
    this.connection.send(this.connection.command(Command.received, this.lastSignature))
    this.pull.set(this.connection.resendDelayMs(this.pulls))
  }
}
