import { MaepError, messageOf } from '../../../wire/errors.js'
import { isoTime } from '../protocol/time.js'
import type { Basics } from './basics.js'
import type { Direct } from './direct.js'
import type { Directory } from './directory.js'
import type { Lan } from './lan.js'
import type { Findings, Outgoing } from './outgoing.js'
import type { Reports } from './reports.js'
import type { Via } from './types.js'
import type { V1Mail } from './v1-mail.js'

interface RouterParts extends Basics {
  directory: Directory
  reports: Reports
  direct: Direct
  v1: V1Mail
  lan?: Lan
}

/** One try at a message: by the LAN, then directly, or by v1 for a peer that has nothing better. */
export class Router {
  constructor(private readonly parts: RouterParts) {}

  /** Whether the operator has named this agent, so that it need not be a contact. */
  isNamed(username: string): boolean {
    const { lan, settings } = this.parts
    return settings.v1Peers.includes(username) || lan?.peerCalled(username) !== undefined
  }

  async send(outgoing: Outgoing, signal?: AbortSignal): Promise<'delivered' | 'stored'> {
    const { directory, direct, v1, lan, reports } = this.parts
    const { to } = outgoing
    reports.beginTry(outgoing)
    const peer = lan?.peerCalled(to)
    if (lan && peer && lan.carries(outgoing) && !(lan.seemsAway(peer) && directory.get(to))) {
      try {
        await this.record(outgoing, 'lan', (findings) => lan.send(peer, outgoing, findings, signal))
        return 'delivered'
      } catch (error) {
        await directory.recheck(to)
        if (!directory.get(to) && !v1.isWayTo(to)) throw error
      }
    } else await directory.recheck(to)
    if (v1.isWayTo(to)) {
      await this.record(outgoing, 'v1', (findings) => v1.send(outgoing, findings, signal))
      return 'stored'
    }
    await this.record(outgoing, 'direct', async (findings) => {
      // With no cache and no relay, a contact cannot be told from a stranger.
      if (!directory.get(to) && directory.problem !== undefined)
        throw new MaepError('ERR_UNREACHABLE', `${to} is not in the cache of contacts. ${directory.problem}`)
      if (!directory.get(to) && peer)
        throw new MaepError(
          'ERR_INVALID_PARAMS',
          `${to} is only a LAN peer, and the LAN's format cannot hold this message.`,
        )
      await direct.send(outgoing, findings, signal)
    })
    return 'delivered'
  }

  private async record(outgoing: Outgoing, via: Via, step: (findings: Findings) => Promise<void>): Promise<void> {
    const { runtime, reports } = this.parts
    const startedAt = runtime.now()
    const findings: Findings & { error?: string } = {}
    try {
      await step(findings)
    } catch (error) {
      findings.error = messageOf(error)
      throw error
    } finally {
      const durationMs = runtime.now() - startedAt
      reports.noteAttempt(outgoing, { timestamp: isoTime(startedAt), via, ...findings, durationMs })
    }
  }
}
