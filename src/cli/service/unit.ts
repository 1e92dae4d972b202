/** What a service manager is to keep running. Every path is absolute. */
export interface Service {
  /** Such as "maepd" or "maepd-relay". */
  name: string
  command: [program: string, ...args: string[]]
  /** For a command with paths and programs of the user's own. */
  surroundings?: { folder: string; path: string }
  /** With a user it is a service of the system, which starts at boot. Without, it belongs to whoever installs it. */
  user?: string
}

export interface Unit {
  /** Where the manager looks for it. */
  path: string
  unit: string
  /** The commands that start it, once it is saved there. */
  install: string[]
}

/** Soon enough to be unnoticed, and seldom enough that a daemon which cannot start does not fill the journal. */
export const RESTART_DELAY_SEC = 5
