// Programs other than Node, and a PATH on which they find maepd.
import { execFile, spawnSync } from 'node:child_process'
import { symlinkSync } from 'node:fs'
import { delimiter, join } from 'node:path'
import { promisify } from 'node:util'
import { temporaryFolder } from '../support/cleanup.js'
import { BIN } from '../support/processes.js'

/** Gives {stdout, stderr}, or rejects with those and `code`. */
export const run = promisify(execFile)

/** `it` if a program is installed, and else a test that is reported as skipped. */
export function itWith(program) {
  return spawnSync(program, ['--version']).error ? it.skip : it
}

export function pathWithMaepd() {
  const folder = temporaryFolder()
  symlinkSync(BIN, join(folder, 'maepd'))
  return folder + delimiter + process.env.PATH
}
