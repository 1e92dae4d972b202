import { Table } from '../../../store/table.js'
import { MaepError } from '../../../wire/errors.js'
import { enrolledAdapters } from '../../adapter.js'
import { readKeyFile } from './key-files.js'
import { cacheOf, Member, type MemberParts, type Registration } from './member.js'
import { parseHandle } from './handles.js'

/** For a tunnel or a proxy to lead to. 3847 is the LAN protocol's. */
const USUAL_LISTEN = '127.0.0.1:3848'
const ANY_PORT = '127.0.0.1:0'

export interface Whereabouts {
  listen?: string
  endpoint?: string
}

export interface Application extends Whereabouts, Pick<Registration, 'username' | 'relayUrl' | 'ownerEmail'> {
  keyFile?: string
}

/** Whether this node is a CC4Me agent, and as whom. Changes run one at a time, and one that fails changes nothing. */
export class Enrolment {
  current?: Member
  private readonly saved: Table<Registration>
  private changing: Promise<unknown> = Promise.resolve()

  constructor(
    private readonly parts: MemberParts,
    /** From the node's `listen` setting. It goes before the registration's. */
    private readonly forcedListen: string | undefined,
  ) {
    this.saved = new Table(parts.store, 'cc4me-registration', { sealed: true })
  }

  get member(): Member {
    if (this.current) return this.current
    if (this.saved.get('')) throw new MaepError('ERR_UNREACHABLE', 'The CC4Me agent is not running just now.')
    throw new MaepError('ERR_CONFIG', 'This node is not on a CC4Me network. Join one with "maepd cc4me register".')
  }

  start(): Promise<void> {
    return this.inTurn(() => this.run(this.saved.get('')))
  }

  stop(): Promise<void> {
    return this.inTurn(() => this.run(undefined))
  }

  register({ keyFile, ...application }: Application): Promise<void> {
    return this.inTurn(async () => {
      const before = this.saved.get('')
      const key = keyFile === undefined ? undefined : await readKeyFile(keyFile, 'The key file')
      const isSame = before?.username === application.username && before.relayUrl === application.relayUrl
      if (before && !isSame && this.current?.network.status.standing !== 'unregistered') {
        const details = `This node is ${before.username} at ${before.relayUrl}. Run "maepd cc4me leave" first.`
        throw new MaepError('ERR_INVALID_PARAMS', details)
      }
      const kept = isSame ? before : undefined
      const privateKey = key?.toPkcs8().toString('base64') ?? kept?.privateKey
      const registration = { ...application, ...this.placed(application, kept), privateKey }
      await this.change(registration, ({ network }) => network.register(registration.ownerEmail))
    })
  }

  move(whereabouts: Whereabouts): Promise<void> {
    return this.inTurn(() => {
      const before = this.saved.get('') ?? this.member.registration
      return this.change({ ...before, ...this.placed(whereabouts, before) })
    })
  }

  /** The relay has no way to give a name up, so it keeps the name and its contacts for this node's key. */
  leave(): Promise<Registration> {
    return this.inTurn(async () => {
      const { store, host } = this.parts
      const { registration, links } = this.member
      await this.run(undefined)
      for (const { id, url } of await host.native.peers()) {
        links.unlink(parseHandle(url).username)
        host.native.remove(id)
      }
      const cache = cacheOf(store)
      for await (const [name] of cache.entries()) cache.delete(name)
      this.saved.delete('')
      enrolledAdapters(store).delete('cc4me')
      await store.committed()
      return registration
    })
  }

  private placed(given: Whereabouts, before?: Registration): Pick<Registration, 'listen' | 'endpoint'> {
    if (given.listen !== undefined && this.forcedListen !== undefined)
      throw new MaepError(
        'ERR_INVALID_PARAMS',
        `The daemon was started with --listen ${this.forcedListen}. Change that.`,
      )
    const endpoint = given.endpoint ?? before?.endpoint
    // Whatever stands behind an endpoint must find the inbox at the same port every time.
    const kept = endpoint !== undefined && before?.listen === ANY_PORT ? undefined : before?.listen
    return { endpoint, listen: given.listen ?? kept ?? (endpoint === undefined ? ANY_PORT : USUAL_LISTEN) }
  }

  private async change(registration: Registration, step?: (member: Member) => Promise<unknown>): Promise<void> {
    const { store } = this.parts
    try {
      await this.run(registration)
      await step?.(this.member)
    } catch (error) {
      await this.run(this.saved.get(''))
      throw error
    }
    this.saved.put('', registration)
    enrolledAdapters(store).put('cc4me', true)
    await store.committed()
  }

  private async run(registration: Registration | undefined): Promise<void> {
    const { current, parts } = this
    this.current = undefined
    await current?.stop()
    if (registration)
      this.current = await Member.start(parts, { ...registration, listen: this.forcedListen ?? registration.listen })
    if (!parts.host.runtime.signal.aborted) parts.host.reachabilityChanged()
  }

  private inTurn<Result>(step: () => Promise<Result>): Promise<Result> {
    const result = this.changing.then(step)
    this.changing = result.catch(() => {})
    return result
  }
}
