import type { Connection, Stream } from '@libp2p/interface'
import type { Admission } from '../../delivery/transport.js'
import type { Runtime } from '../../runtime/runtime.js'
import { SECOND } from '../../wire/limits.js'
import type { MaepProtocols } from './maep-protocols.js'
import type { Network } from './network.js'
import { Leg, SPLICE_PROTOCOL } from './splice-leg.js'
import { AcceptedLegs, DialledLegs, isWorthSplicing } from './splice-sources.js'
import { SplicedLink } from './spliced-link.js'
import { within } from './streams.js'

/** The dialer opens a leg's stream early, and writes its opening once the leg before it has ended. */
const OPENING_TIMEOUT_MS = 10 * SECOND

/** `/maep/splice/1.0.0`, in both roles: the links that outlast their circuits. */
export class Splices {
  private readonly links = new Set<SplicedLink>()
  /** Of the links that peers have dialled: by peer id, and then by link id. */
  private readonly accepted = new Map<string, Map<string, AcceptedLegs>>()

  constructor(
    private readonly runtime: Runtime,
    private readonly hellos: Pick<MaepProtocols, 'admissionOf' | 'excuseFromHello'>,
  ) {}

  async register(network: Network): Promise<void> {
    await network.handle(
      SPLICE_PROTOCOL,
      (stream, connection) => this.accept(stream, connection).catch((error: Error) => connection.abort(error)),
      { runOnLimitedConnection: true, maxInboundStreams: 1 },
    )
  }

  /** Attaches a spliced link if the circuit is a short one and the peer knows the protocol, and says whether it has. */
  async open(connection: Connection, admission: Admission, redial: () => Promise<Connection>): Promise<boolean> {
    if (!isWorthSplicing(connection)) return false
    const legs = new DialledLegs(redial, this.runtime)
    const first = await legs.first(connection).catch((error: Error) => {
      if (error.name !== 'UnsupportedProtocolError') throw error
    })
    if (!first) return false
    const link = this.keep(new SplicedLink(first, legs, admission, this.runtime))
    legs.onTimeUp = () => link.moveOn()
    return true
  }

  /** Resolves once every link has let its last frames out. */
  async close(): Promise<void> {
    const links = [...this.links]
    for (const link of links) link.close()
    await Promise.all(links.map((link) => link.ended))
  }

  private async accept(stream: Stream, connection: Connection): Promise<void> {
    const peerId = connection.remotePeer.toString()
    const admission = this.hellos.admissionOf(connection)
    if (!admission && !this.accepted.has(peerId)) throw new Error('no hello')
    const leg = new Leg(stream, connection)
    const linkId = (await within(this.runtime, OPENING_TIMEOUT_MS, () => leg.readOpening())).toString('hex')
    const known = this.accepted.get(peerId)?.get(linkId)
    if (known?.offer(leg)) this.hellos.excuseFromHello(connection)
    else if (admission && !known) await this.serve(peerId, linkId, leg, admission)
    else throw new Error('no such link')
  }

  private async serve(peerId: string, linkId: string, first: Leg, admission: Admission): Promise<void> {
    const legs = new AcceptedLegs()
    const ofPeer = this.accepted.get(peerId) ?? new Map<string, AcceptedLegs>()
    this.accepted.set(peerId, ofPeer.set(linkId, legs))
    await this.keep(new SplicedLink(first, legs, admission, this.runtime)).ended
    ofPeer.delete(linkId)
    if (ofPeer.size === 0) this.accepted.delete(peerId)
  }

  private keep(link: SplicedLink): SplicedLink {
    this.links.add(link)
    void link.ended.then(() => this.links.delete(link))
    return link
  }
}
