import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'

const tasks = []

/** Runs `task` when the current test has ended, before those that were deferred earlier. */
export function defer(task) {
  tasks.push(task)
}

/** Runs every deferred task, even if one fails. Mocha does this after each test; a script calls it itself. */
export async function cleanUp() {
  const failures = []
  while (tasks.length > 0) {
    try {
      await tasks.pop()()
    } catch (error) {
      failures.push(error)
    }
  }
  if (failures.length > 0) throw failures[0]
}

export function temporaryFolder() {
  const folder = mkdtempSync(join(tmpdir(), 'maepd-'))
  defer(() => rmSync(folder, { recursive: true, force: true }))
  return folder
}

export const mochaHooks = { afterEach: cleanUp }
