// Where the Go program comes from: VKRPC_GO_PEER, or a build of peer/ against the published module.
import assert from 'node:assert/strict'
import { execFile } from 'node:child_process'
import { cpSync, existsSync, mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join, resolve } from 'node:path'
import { promisify } from 'node:util'

const MODULE = 'github.com/VKCOM/tl'
export const BUILD_LIMIT_MS = 600_000

/** Gives `{path}`, or `{unavailable}` with a paragraph to show if the module cannot be had. All else throws. */
export async function findGoPeer() {
  const { env } = process
  if (env.VKRPC_GO_PEER) {
    assert.ok(existsSync(env.VKRPC_GO_PEER), `VKRPC_GO_PEER is ${env.VKRPC_GO_PEER}, and there is no such file.`)
    return { path: resolve(env.VKRPC_GO_PEER) }
  }
  // A copy, as the build writes go.sum and completes go.mod.
  const folder = mkdtempSync(join(tmpdir(), 'maepd-vkrpc-peer-'))
  process.once('exit', () => rmSync(folder, { recursive: true, force: true }))
  cpSync(new URL('peer', import.meta.url), folder, { recursive: true })
  const go = (...args) => promisify(execFile)('go', args, { cwd: folder, timeout: BUILD_LIMIT_MS })
  // This needs no network, so that a missing Go or a broken go.mod cannot pass for a missing module.
  await go('mod', 'edit', '-json').catch((error) => {
    if (error.code !== 'ENOENT') throw error
    throw new Error('This needs Go 1.24 or later on the PATH, or a built peer in VKRPC_GO_PEER.')
  })
  try {
    await go('mod', 'download', MODULE)
  } catch (error) {
    // A module that is not what its checksum says is a failure.
    if (error.stderr.includes('SECURITY ERROR')) throw error
    const lines = [
      `NOT RUN: VK RPC was not tried against Go, because the module ${MODULE} could not be downloaded.`,
      error.stderr.trim(),
      'To run it, set VKRPC_GO_PEER to a build of test/interop/vkrpc/peer.',
    ]
    return { unavailable: ['', '!'.repeat(100), ...lines, '!'.repeat(100), ''].join('\n') }
  }
  await go('build', '-mod=mod', '-o', 'peer', '.')
  return { path: join(folder, 'peer') }
}
