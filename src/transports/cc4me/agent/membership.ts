import { Chore } from '../../../runtime/chore.js'
import { MaepError, messageOf } from '../../../wire/errors.js'
import { isUsername, USERNAME_RULE } from '../protocol/names.js'
import type { Basics } from './basics.js'
import type { Consent } from './consent.js'
import { statusOf } from './relay-client.js'
import type { Standing } from './types.js'

const STANDING_BY_CODE = new Map<unknown, Standing>([
  ['unknown_agent', 'unregistered'],
  ['pending', 'pending'],
  ['revoked', 'revoked'],
])

/** This agent's place on the relay: registration (I-03), and the heartbeat that shows it online (D-03). */
export class Membership {
  standing: Standing = 'unknown'
  /** Why the latest heartbeat failed, if the standing does not explain it. */
  problem?: string
  endpoint?: string
  private ownerEmail?: string
  private readonly beating = new Chore(() => this.beat())

  constructor(
    private readonly basics: Basics,
    private readonly consent: Consent,
  ) {
    ;({ endpoint: this.endpoint, ownerEmail: this.ownerEmail } = basics.settings)
  }

  /** Has a code mailed to the owner, unless this key holds the name already. */
  async register(ownerEmail: string): Promise<Standing> {
    const { relay, settings } = this.basics
    const { username: agentName, key } = settings
    const standing = await this.lookUpSelf()
    if (standing !== 'unregistered') return this.note(standing)
    if (!isUsername(agentName)) throw new MaepError('ERR_INVALID_PARAMS', USERNAME_RULE)
    const body = { agentName, email: ownerEmail, publicKey: key.publicKey.text }
    await relay.call('POST', '/verify/send', { body, unsigned: true })
    this.ownerEmail = ownerEmail
    return this.note(standing)
  }

  async confirm(code: string, ownerEmail = this.ownerEmail): Promise<Standing> {
    const { relay, settings } = this.basics
    const { endpoint } = this
    const [name, publicKey] = [settings.username, settings.key.publicKey.text]
    const standing = await this.lookUpSelf()
    if (standing !== 'unregistered') return this.note(standing)
    if (ownerEmail === undefined)
      throw new MaepError('ERR_INVALID_PARAMS', 'Call register first, or give ownerEmail in the options.')
    const confirmation = { agentName: name, code: String(code).replace(/[\s-]/g, ''), publicKey }
    await relay.call('POST', '/verify/confirm', { body: confirmation, unsigned: true })
    await relay.call('POST', '/registry/agents', { body: { name, publicKey, ownerEmail, endpoint }, unsigned: true })
    // A new name has no contacts, whatever the relay's first list says.
    this.consent.begin()
    await this.consent.save()
    return this.note('pending')
  }

  /** It never rejects. `standing` and `problem` say how it went. */
  heartbeat(): Promise<void> {
    return this.beating.run()
  }

  private async beat(): Promise<void> {
    const { log, runtime } = this.basics
    try {
      this.note(await this.showPresence())
      this.problem = undefined
    } catch (error) {
      const problem = messageOf(error)
      if (problem !== this.problem && !runtime.signal.aborted)
        log.warn({ details: problem }, 'a CC4Me heartbeat failed')
      this.problem = problem
    }
  }

  private async showPresence(): Promise<Standing> {
    const { relay, settings } = this.basics
    try {
      const body = { endpoint: this.endpoint, heartbeatInterval: settings.heartbeatInterval }
      await relay.call('PUT', '/presence', { body })
      return 'active'
    } catch (error) {
      if (statusOf(error) !== 401 && statusOf(error) !== 403) throw error
      const standing = STANDING_BY_CODE.get((error as MaepError).data.code) ?? (await this.lookUpSelf())
      // Then the cause is another, such as this machine's clock.
      if (standing === 'active') throw error
      return standing
    }
  }

  private async lookUpSelf(): Promise<Standing> {
    const { relay, settings } = this.basics
    const found = await relay.lookUp(settings.username, { unsigned: true })
    if (!found) return 'unregistered'
    if (found.publicKey !== settings.key.publicKey.text)
      throw new MaepError('ERR_INVALID_PARAMS', `Another key holds the name ${settings.username} on this relay.`)
    return found.status === 'active' || found.status === 'revoked' ? found.status : 'pending'
  }

  private note(standing: Standing): Standing {
    const hasChanged = standing !== this.standing
    this.standing = standing
    if (hasChanged) this.basics.events.emit('standing', standing)
    return standing
  }
}
