import { RateLimit } from '../runtime/rate-limit.js'
import { SECOND } from '../wire/limits.js'
import { covers, peersOf, positionOf, seatOf, signerOf } from './charter.js'
import { hasKeys, type Group } from './group.js'
import { introductionsOf } from './introductions.js'
import { MAX_MEMBERS, patienceMs } from './limits.js'
import type { Machinery, Verdict } from './machinery.js'
import type { PacketOf, Position } from './packets.js'
import { packetIn } from './post.js'
import type { Proposals } from './proposals.js'

/** An answer can be sixteen commits. */
const ASKS_PER_PEER = { burst: 16, refillMs: 2 * SECOND }
/** While there are members that have not been asked, the wait between two grows no further than this many doublings. */
const PATIENCE_WITH_LEADS = 2

/** Asking a member of a rival's line again only shows whether the dispute is over. */
const PATIENCE_WITH_RIVALS = 6

/** What shows that this node is behind in a group. */
interface Lag {
  /** Peers that have been seen further on, oldest first. */
  readonly leads: Map<string, Position>
  /** The last peer that had news. */
  source?: string
  asks: number
  due: number
}

/** Leads that have turned out to be on a line which this node does not take. */
interface Dispute {
  readonly term: number
  readonly rivals: Map<string, Position>
  retries: number
  since: number
}

/**
 * Every packet says where its sender stands. A node that finds itself behind waits a moment for the owner's own
 * commit, then asks one member after another for what it has missed, and last the owner for new keys.
 */
export class CatchUp {
  private readonly lags = new Map<string, Lag>()
  private readonly disputes = new Map<string, Dispute>()
  private readonly askRate: RateLimit

  constructor(private readonly parts: Machinery & { proposals: Proposals }) {
    this.askRate = new RateLimit(parts.runtime, ASKS_PER_PEER)
  }

  notice(group: Group, from: string, at: Position): void {
    // A node that knows of its removal takes no later charter, and would ask for ever.
    if (covers(group.charter, at) || this.isOut(group)) return
    if (this.disputes.get(group.id)?.rivals.get(from)?.id === at.id) return
    const lag = this.lagOf(group.id)
    if (lag.leads.size < MAX_MEMBERS) lag.leads.set(from, at)
    lag.source = from
    lag.due = Math.min(lag.due, this.parts.runtime.now() + patienceMs(Math.min(lag.asks, PATIENCE_WITH_LEADS)))
  }

  noticeRival({ id, charter }: Group, from: string, rival: Position): void {
    if (covers(charter, rival)) return
    const dispute = this.disputes.get(id) ?? {
      term: charter.term,
      rivals: new Map(),
      retries: 0,
      since: this.parts.runtime.now(),
    }
    this.disputes.set(id, dispute)
    this.lags.get(id)?.leads.delete(from)
    if (dispute.rivals.size < MAX_MEMBERS) dispute.rivals.set(from, positionOf(rival))
  }

  /** Gives when to look again. */
  attend(group: Group): number {
    return Math.min(this.retryRival(group), this.ask(group))
  }

  /** Makes one of them a lead again now and then, and all of them once the group has another owner. */
  private retryRival(group: Group): number {
    const dispute = this.disputes.get(group.id)
    if (!dispute) return Infinity
    const now = this.parts.runtime.now()
    const isOver = dispute.term !== group.charter.term
    const isDue = Math.abs(now - dispute.since) >= patienceMs(PATIENCE_WITH_RIVALS + dispute.retries)
    if (isOver || (isDue && dispute.rivals.size === 0)) this.disputes.delete(group.id)
    if (isOver || isDue) {
      Object.assign(dispute, { since: now, retries: dispute.retries + 1 })
      for (const [peerId, at] of [...dispute.rivals].slice(0, isOver ? Infinity : 1)) {
        dispute.rivals.delete(peerId)
        this.notice(group, peerId, at)
      }
    }
    return dispute.since + patienceMs(PATIENCE_WITH_RIVALS + dispute.retries)
  }

  private ask(group: Group): number {
    const { roster, post, proposals, identity, runtime } = this.parts
    const { id, charter, keys, state } = group
    const leads = this.lags.get(id)?.leads ?? new Map<string, Position>()
    for (const [peerId, at] of leads) if (covers(charter, at)) leads.delete(peerId)
    const lacksKeys = state === 'member' && !hasKeys(group)
    const strangers = roster.strangersIn(group).filter((peerId) => state === 'member' || peerId === charter.owner)
    if (leads.size === 0 && !lacksKeys && (strangers.length === 0 || this.isOut(group))) {
      this.lags.delete(id)
      return Infinity
    }
    const lag = this.lagOf(id)
    // A clock that was set back must not put it off by as much.
    if (lag.due > runtime.now() && lag.due - runtime.now() <= patienceMs(lag.asks)) return lag.due

    const [lead] = leads.keys()
    // A restored owner cannot ask itself about the members that it forgot, so it asks the others in turn, and those
    // that have lately gone.
    const known = [...peersOf(charter), ...roster.formersIn(id)].filter(
      (peerId) => peerId !== identity.peerId && !strangers.includes(peerId),
    )
    const authority = (charter.owner === identity.peerId && known[lag.asks % known.length]) || charter.owner
    const helpers = lead ? [lead] : new Set([lag.source ?? group.invitedBy ?? authority, authority])
    if (lead) leads.delete(lead)
    for (const peerId of helpers) {
      // A former member is asked only about those of whom it knows.
      const shared = seatOf(charter, peerId) ? charter : roster.farewellTo(id, peerId)
      const wanted = strangers.filter((stranger) => shared && seatOf(shared, stranger))
      post.sendUnlessQueued(peerId, packetIn(charter, { type: 'ask', after: keys?.id, strangers: wanted }))
    }
    // A member that is further on may have the commits that lead there. It gets one try.
    const mayFollow = keys !== undefined && lead !== undefined && lag.asks === 0
    if (lacksKeys && !mayFollow) proposals.make(group, { action: 'renew' }, { forLackOfKeys: true })
    lag.asks++
    return (lag.due = runtime.now() + patienceMs(leads.size > 0 ? Math.min(lag.asks, PATIENCE_WITH_LEADS) : lag.asks))
  }

  onAsk(group: Group, { at, after, strangers }: PacketOf<'ask'>, from: string): Verdict {
    const { roster, commits, post, contacts } = this.parts
    const { id } = group
    if (!roster.concerns(id, from) || !this.askRate.take(from)) return 'done'
    const isMember = seatOf(group.charter, from) !== undefined
    const charter = isMember ? group.charter : roster.farewellTo(id, from)
    if (!charter) return 'done'
    // It may have been added again on a line that this node does not know, which a recall will show.
    if (!isMember && !covers(charter, at)) post.receipt(from, { group: id }, 'unknown')
    let reached = at.id
    for (const commit of after === undefined ? [] : commits.after(id, after)) {
      // Nobody can follow a commit of their own, so a restored owner is only told the latest charter.
      if (signerOf(commit.charter) === from || !seatOf(commit.charter, from)) break
      post.send(from, commit)
      reached = commit.charter.id
    }
    const isBehind = reached !== charter.id && at.id !== charter.id
    if (isBehind) post.send(from, packetIn(charter, { type: 'charter', charter }))
    // A restored owner turns away the members that it has forgotten, and may have nobody else to ask about them.
    const unknown =
      isBehind && from === charter.owner ? peersOf(charter).filter((peerId) => peerId !== from) : strangers
    const wanted = unknown.filter((peerId) => isMember && seatOf(charter, peerId))
    for (const peers of introductionsOf(contacts, wanted))
      post.send(from, packetIn(charter, { type: 'peers', peers, asked: true }))
    return 'done'
  }

  onPeers(group: Group, { at, peers, asked }: PacketOf<'peers'>, from: string): Verdict {
    const { roster, delivery } = this.parts
    if (!covers(group.charter, at)) return 'hold'
    if (!roster.concerns(group.id, from)) return 'done'
    const met = roster.introduce(group, peers, from)
    // They have been turned away so far.
    if (asked) for (const peerId of met) delivery.greet(peerId)
    return 'done'
  }

  forget(id: string): void {
    this.disputes.delete(id)
    this.lags.delete(id)
  }

  private isOut({ charter, isDismissed }: Group): boolean {
    return isDismissed ?? !seatOf(charter, this.parts.identity.peerId)
  }

  private lagOf(id: string): Lag {
    let lag = this.lags.get(id)
    if (!lag) this.lags.set(id, (lag = { leads: new Map(), asks: 0, due: this.parts.runtime.now() + patienceMs(0) }))
    return lag
  }
}
