import '../../runtime/polyfills.js'
import { peerIdOf } from '../../contacts/peer-id.js'
import type { Admission, Greeting, Link, LinkSink, Pace, TransportHost } from '../../delivery/transport.js'
import { Timer } from '../../runtime/timer.js'
import { asBuffer } from '../../wire/base64url.js'
import { answerOpening, Opening, type Agreement } from './handshake.js'
import { MAX_UNSENT_BYTES, Outlet } from './outlet.js'
import { PacketType } from './packets.js'
import type { Pipe, Pipes, PipeSink } from './pipes.js'
import { SealedStream } from './sealed-stream.js'

const REOPEN_INTERVAL_MS = 250

/** One pipe from its first packet to its last: the handshake, the hellos, and then the link that they earn. */
export class PipeLink implements Link, PipeSink {
  readonly pace?: Pace
  /** The identity that we dialled has answered our hello, though perhaps with a refusal. */
  hasReply = false
  private outlet?: Outlet
  private stream?: SealedStream
  private sink?: LinkSink
  private isClosed = false
  /** Takes a packet that is not sealed. */
  private onHandshake: (packet: Buffer) => void = () => {}
  /** Frames that came behind the listener's hello while that was being checked. Only a dialer keeps any. */
  private waiting?: { frames: Buffer[]; bytes: number }
  /** Delivery has asked for a pause. */
  private busy?: Promise<void>
  private readonly ended = Promise.withResolvers<never>()

  constructor(
    private readonly pipes: Pipes,
    private readonly host: TransportHost,
    private readonly onClosed: (link: PipeLink) => void,
  ) {
    this.pace = pipes.pace
    this.ended.promise.catch(() => {})
  }

  /** The dialer's side. It resolves once the link is attached. */
  async greet(pipe: Pipe, listenerKey: Buffer, greeting: Greeting): Promise<void> {
    const { identity, runtime } = this.host
    const outlet = this.use(pipe)
    const opening = new Opening(listenerKey, runtime.random)
    const replied = Promise.withResolvers<Buffer>()
    const open: Timer = new Timer(runtime, () => sendOpening())
    const sendOpening = (): void => {
      if (this.pipes.lossy) open.set(REOPEN_INTERVAL_MS)
      outlet.send(opening.packet)
    }
    this.waiting = { frames: [], bytes: 0 }
    this.onHandshake = (packet) => {
      if (this.stream) return
      const agreement = opening.readChallenge(packet)
      if (!agreement) return this.refusePacket('another node is there')
      open.clear()
      const stream = this.startStream(outlet, agreement, (signed) => {
        const reply = agreement.readHello(signed)
        if (reply?.identityKey.equals(listenerKey)) replied.resolve(reply.hello)
        else this.close('its hello is not signed')
      })
      stream.send(PacketType.hello, agreement.signHello(identity.key, greeting.hello()))
    }
    sendOpening()
    // A refusal is followed at once by the hang-up, and must not lose to it.
    const reply = await Promise.race([replied.promise, this.ended.promise]).finally(() => open.clear())
    this.hasReply = true
    this.attach(await greeting.accept(reply))
  }

  /** The listener's side. */
  listen(pipe: Pipe, onAdmitted: () => void): void {
    const { identity, runtime } = this.host
    const outlet = this.use(pipe)
    let answered: { opening: Buffer; challenge: Buffer } | undefined
    const onHello = async (agreement: Agreement, signed: Buffer): Promise<void> => {
      const theirs = agreement.readHello(signed)
      if (!theirs) return this.close()
      const { reply, admission } = await this.host.answerHello(peerIdOf(theirs.identityKey), theirs.hello)
      this.stream?.send(PacketType.hello, agreement.signHello(identity.key, reply))
      // On a lossy pipe the refusal may need resending, so the dialer or the deadline hangs up.
      if (!admission) return this.pipes.lossy ? undefined : this.close()
      onAdmitted()
      this.attach(admission)
    }
    this.onHandshake = (packet) => {
      if (answered) return answered.opening.equals(packet) ? outlet.send(answered.challenge) : this.refusePacket()
      const answer = answerOpening(packet, identity.key, runtime.random)
      if (!answer) return this.close()
      const { agreement, challenge } = answer
      answered = { opening: Buffer.from(packet), challenge }
      this.startStream(outlet, agreement, (signed) => runtime.run(() => onHello(agreement, signed)))
      outlet.send(challenge)
    }
  }

  receive(bytes: Uint8Array): Promise<void> | undefined {
    if (this.isClosed) return undefined
    this.host.runtime.run(() => {
      const packet = asBuffer(bytes)
      if (packet.length > this.pipes.maxPacketBytes) this.refusePacket('it sent a packet that is too large')
      else if (!this.stream || packet[0] === PacketType.open) this.onHandshake(packet)
      else this.stream.receive(packet)
    })
    const { busy } = this
    this.busy = undefined
    return busy
  }

  send(frame: Uint8Array): void {
    this.stream?.send(PacketType.frame, frame)
  }

  closed(): void {
    this.close()
  }

  close(reason = 'it hung up during hello'): void {
    if (this.isClosed) return
    this.isClosed = true
    this.ended.reject(new Error(reason))
    this.stream?.stop()
    this.outlet?.close()
    this.onClosed(this)
    this.sink?.closed()
  }

  private use(pipe: Pipe): Outlet {
    this.outlet = new Outlet(pipe, () => this.close())
    // The pipe took so long to open that it is no longer wanted.
    if (this.isClosed) this.outlet.close()
    return this.outlet
  }

  private startStream(outlet: Outlet, agreement: Agreement, onHello: (signed: Buffer) => void): SealedStream {
    return (this.stream = new SealedStream({
      runtime: this.host.runtime,
      pipes: this.pipes,
      outlet,
      agreement,
      onHello,
      onFrame: (frame) => this.takeFrame(frame),
      onEnd: () => this.close(),
    }))
  }

  /** On a lossy pipe anyone can send in the peer's name, so a bad packet must not end it. */
  private refusePacket(reason?: string): void {
    if (!this.pipes.lossy) this.close(reason)
  }

  private attach(admission: Admission): void {
    if (this.isClosed) return
    const sink = (this.sink = admission.attach(this))
    for (const frame of this.waiting?.frames ?? []) void sink.receive(frame)
    this.waiting = undefined
  }

  private takeFrame(frame: Buffer): void {
    if (this.sink) this.busy = this.sink.receive(frame) ?? this.busy
    else if (this.waiting && (this.waiting.bytes += frame.length + 1) <= MAX_UNSENT_BYTES)
      this.waiting.frames.push(frame)
    else this.close()
  }
}
