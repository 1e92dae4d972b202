import type { AnyContact } from '../contacts/contact.js'
import type { Contacts } from '../contacts/contacts.js'
import type { Invites } from '../contacts/invites.js'
import type { Cancel } from '../runtime/clock.js'
import { Signal } from '../runtime/signal.js'
import type { Store } from '../store/store.js'
import { Table } from '../store/table.js'
import { MaepError } from '../wire/errors.js'

const MAX_METHODS = 1024
const RESERVED = /^(?:rpc\.|agent\.(?:ping|capabilities\.get|data\.push)$)/

export interface Invocation {
  /** The caller's peer id. */
  from: string
  from_name: string
  method: string
  params: unknown
  /** An earlier run of this call was cut off, and may have had effects. */
  redelivered: boolean
  /** Aborts when the caller cancels, the call's time runs out, or the node stops. */
  readonly signal: AbortSignal
}

export type Invoke = (invocation: Invocation) => unknown

/** A client's handler, for as long as that client is there. */
export interface Attachment {
  readonly invoke: Invoke
}

/** These peers, and in time those who redeem these invites. */
interface AllowList {
  peers: string[]
  invites: string[]
}

export type Allowed = 'contacts' | AllowList

/** Which methods exist and who may call them, on disk; and which of them have a client to run them just now. */
export class Handlers {
  readonly attached = new Signal<[method: string]>()
  readonly detached = new Signal<[Attachment]>()
  /** The method is gone, or fewer may call it. Fires inside the transaction. */
  readonly restricted = new Signal<[method: string]>()
  /** One row, because every call reads it and it is small. */
  private readonly table: Table<[method: string, allowed: Allowed][]>
  /** Newest last. The newest runs the calls, and the one before takes over when it leaves. */
  private readonly attachments = new Map<string, Attachment[]>()

  constructor(private readonly parts: { store: Store; contacts: Contacts; invites: Invites }) {
    this.table = new Table(parts.store, 'handlers', { cache: 1 })
    parts.contacts.removed.on(({ peerId }) =>
      this.edit((list) => ({ ...list, peers: list.peers.filter((other) => other !== peerId) })),
    )
    parts.invites.redeemed.on((inviteId, peerId) =>
      this.edit((list) =>
        list.invites.includes(inviteId)
          ? { peers: [...list.peers, peerId], invites: list.invites.filter((other) => other !== inviteId) }
          : list,
      ),
    )
  }

  registrations(): [method: string, allowed: Allowed][] {
    return this.table.get('') ?? []
  }

  /** Names become peer ids now, so that giving a name to somebody else later gives away no rights. */
  async register(method: string, allow: 'contacts' | readonly string[]): Promise<void> {
    if (RESERVED.test(method)) throw new MaepError('ERR_INVALID_PARAMS', `${method} is reserved. Choose another name.`)
    const allowed = allow === 'contacts' ? allow : await this.resolve(allow)
    const others = this.registrations().filter(([name]) => name !== method)
    if (others.length >= MAX_METHODS) {
      throw new MaepError('ERR_INVALID_PARAMS', `${MAX_METHODS} methods are registered. Remove one first.`)
    }
    this.table.put('', [...others, [method, allowed]])
    this.restricted.emit(method)
  }

  /** Gives whether the method was registered. */
  unregister(method: string): boolean {
    const others = this.registrations().filter(([name]) => name !== method)
    if (others.length === this.registrations().length) return false
    this.table.put('', others)
    this.restricted.emit(method)
    return true
  }

  attach(method: string, invoke: Invoke): Cancel {
    const attachment = { invoke }
    this.attachments.set(method, [...(this.attachments.get(method) ?? []), attachment])
    this.attached.emit(method)
    return () => {
      const rest = this.attachments.get(method)?.filter((other) => other !== attachment) ?? []
      if (rest.length > 0) this.attachments.set(method, rest)
      else this.attachments.delete(method)
      this.detached.emit(attachment)
    }
  }

  attachmentOf(method: string): Attachment | undefined {
    return this.attachments.get(method)?.at(-1)
  }

  allows(contact: AnyContact, method: string): boolean {
    const allowed = this.registrations().find(([name]) => name === method)?.[1]
    return allowed !== undefined && includes(allowed, contact)
  }

  allowedMethods(contact: AnyContact): string[] {
    return this.registrations().flatMap(([method, allowed]) => (includes(allowed, contact) ? [method] : []))
  }

  private async resolve(names: readonly string[]): Promise<Allowed> {
    const { contacts, invites } = this.parts
    const allowed: AllowList = { peers: [], invites: [] }
    for (const name of names) {
      const invited = contacts.find(name) ? [] : await invites.openFor(name)
      if (invited.length > 0 && !contacts.find(name)) allowed.invites.push(...invited)
      else allowed.peers.push(contacts.resolve(name).peerId)
    }
    return allowed
  }

  private edit(change: (list: AllowList) => AllowList): void {
    this.table.put(
      '',
      this.registrations().map(([method, allowed]) => [method, allowed === 'contacts' ? allowed : change(allowed)]),
    )
  }
}

function includes(allowed: Allowed, { peerId }: AnyContact): boolean {
  return allowed === 'contacts' || allowed.peers.includes(peerId)
}

/** One answer for "no such method" and "not for you", so that a contact cannot list what it may not call. */
export function notAllowed(method: string): MaepError {
  return new MaepError(
    'ERR_METHOD_NOT_ALLOWED',
    `${JSON.stringify(method)} is not served, or not to you. Its owner allows it with "maepd serve".`,
  )
}
