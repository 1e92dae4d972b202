// What an agent keeps across restarts. Whatever is damaged is begun anew.
import { mkdir } from 'node:fs/promises'
import { join } from 'node:path'
import type { z } from 'zod'
import { Chore } from '../../../runtime/chore.js'
import type { Logger } from '../../../runtime/logger.js'
import { readIfPresent, writeDurably } from '../../../store/files.js'
import { messageOf } from '../../../wire/errors.js'
import { decodeSavedText } from '../../../wire/saved-text.js'

/** JSON values by name. */
export interface Shelf {
  /** Gives undefined for a name that has never been written. It may give a promise. */
  read(name: string): unknown
  write(name: string, value: unknown): unknown
}

export function memoryShelf(): Shelf {
  const values = new Map<string, unknown>()
  return { read: (name) => values.get(name), write: (name, value) => values.set(name, value) }
}

/** The files begin with the username, so agents can share a folder. */
export function folderShelf(folder: string, username: string): Shelf {
  const pathOf = (name: string): string => join(folder, `${username}.${name}.json`)
  return {
    async read(name) {
      const bytes = await readIfPresent(pathOf(name))
      return bytes && (JSON.parse(decodeSavedText(bytes, pathOf(name))) as unknown)
    },
    async write(name, value) {
      await mkdir(folder, { recursive: true, mode: 0o700 })
      await writeDurably(pathOf(name), `${JSON.stringify(value)}\n`)
    },
  }
}

/** One value of a shelf. Neither method rejects: an agent that cannot use its cache still works. */
export class Saved<Value> {
  /** There was something to load, and it could not be used. */
  wasDamaged = false
  private readonly writing = new Chore(() => this.write())
  private written?: string

  constructor(
    private readonly place: { shelf: Shelf; log: Logger },
    private readonly name: string,
    private readonly schema: z.ZodType<Value>,
    private readonly current: () => Value,
  ) {}

  async load(): Promise<Value | undefined> {
    try {
      const value = await this.place.shelf.read(this.name)
      this.written = JSON.stringify(value)
      return value === undefined ? undefined : this.schema.parse(value)
    } catch {
      this.wasDamaged = true
      // The reason would quote the content.
      this.place.log.warn({ name: this.name }, 'a CC4Me cache is damaged or unreadable, and is begun anew')
      return undefined
    }
  }

  /** Writes the current value, if it has changed. */
  save(): Promise<void> {
    return this.writing.run()
  }

  private async write(): Promise<void> {
    const value = this.current()
    const text = JSON.stringify(value)
    if (text === this.written) return
    try {
      await this.place.shelf.write(this.name, value)
      this.written = text
    } catch (error) {
      this.place.log.warn({ name: this.name, details: messageOf(error) }, 'a CC4Me cache could not be written')
    }
  }
}
