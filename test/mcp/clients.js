// The SDK's real client, against `maepd mcp` or against the same server in this process.
import assert from 'node:assert/strict'
import { Client, InMemoryTransport } from '@modelcontextprotocol/client'
import { StdioClientTransport } from '@modelcontextprotocol/client/stdio'
import { DaemonLink } from '../../dist/mcp/daemon-link.js'
import { createMcpServer } from '../../dist/mcp/server.js'
import { defer } from '../support/cleanup.js'
import { BIN } from '../support/processes.js'

/** `use` gives a tool's result and `refused` its error. */
async function open(transport, options) {
  const client = new Client({ name: 'test', version: '1.0.0' }, options)
  await client.connect(transport)
  defer(() => client.close())
  const raw = (name, input = {}, callOptions) => client.callTool({ name, arguments: input }, callOptions)
  const expecting =
    (isError) =>
    async (...args) => {
      const result = await raw(...args)
      assert.equal(result.isError ?? false, isError, result.content[0].text)
      return JSON.parse(result.content[0].text)
    }
  return { client, raw, use: expecting(false), refused: expecting(true) }
}

export function spawnMcp(home, { args = [], ...options } = {}) {
  const command = { command: process.execPath, args: [BIN, 'mcp', '--home', home, ...args], stderr: 'ignore' }
  return open(new StdioClientTransport(command), options)
}

export async function hostMcp(home, { graceMs, ...options } = {}) {
  const [ours, theirs] = InMemoryTransport.createLinkedPair()
  await createMcpServer(new DaemonLink(home, graceMs), options).connect(theirs)
  return open(ours)
}
