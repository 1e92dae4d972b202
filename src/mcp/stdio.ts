import { serveStdio } from '@modelcontextprotocol/server/stdio'
import { DaemonLink } from './daemon-link.js'
import { createMcpServer, type McpOptions } from './server.js'

/** Serves whichever revision of MCP the client opens with, until the client closes standard input. */
export function serveMcp(home: string, options: McpOptions, onError: (error: Error) => void): void {
  const daemon = new DaemonLink(home)
  serveStdio(() => createMcpServer(daemon, options), { onerror: onError })
}
