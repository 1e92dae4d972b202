import { isAbsolute } from 'node:path'
import { z } from 'zod'
import type { Cc4meSettings } from '../transports/cc4me/adapter/settings.js'
import { parseHostAndPort } from '../wire/host-and-port.js'

const agentName = z.string().regex(/^[\w-]{1,64}$/, 'expected the name of a CC4Me agent')
const hostAndPort = z.string().refine((text) => parseHostAndPort(text) !== undefined, 'expected HOST:PORT')
const file = z.string().refine(isAbsolute, 'expected the absolute path of a file')
const addressOrRange = z.union([z.ipv4(), z.ipv6(), z.cidrv4(), z.cidrv6()], {
  error: 'expected an IP address, or a range such as 10.0.0.0/8',
})

/** They matter only once `maepd cc4me register` has made the node an agent. */
export const cc4meSettings = {
  cc4me_allow_internal: z
    .array(addressOrRange)
    .max(64)
    .default([])
    .describe("Addresses and ranges where a CC4Me contact's endpoint may be internal, or plain HTTP."),
  cc4me_auto_approve: z.boolean().default(false).describe('Accept every CC4Me contact request without asking.'),
  cc4me_heartbeat_minutes: z
    .int()
    .min(1)
    .max(30)
    .default(5)
    .describe('How often the CC4Me relay hears from this node.'),
  cc4me_tls_cert_file: file.optional().describe('A PEM certificate, with which the CC4Me inbox speaks TLS itself.'),
  cc4me_tls_key_file: file.optional().describe("That certificate's private key."),
  cc4me_v1_peers: z
    .array(agentName)
    .max(64)
    .default([])
    .describe('CC4Me agents that are still on v1, and may be written to in clear.'),
  cc4me_lan_peers: z
    .record(agentName, hostAndPort)
    .default({})
    .describe("For a CC4Me agent's name, the HOST:PORT on the LAN that is tried first, in clear."),
  cc4me_lan_listen: hostAndPort.optional().describe('Where those agents reach this one on the LAN.'),
  cc4me_lan_secret_file: file.optional().describe('A private file with the secret that they all share.'),
} satisfies { [Key in keyof Cc4meSettings]-?: z.ZodType<Cc4meSettings[Key] | undefined> }
