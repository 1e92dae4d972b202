import { createSecureContext } from 'node:tls'
import { readFile } from 'node:fs/promises'
import { MaepError, messageOf } from '../../../wire/errors.js'
import { parseHostAndPort } from '../../../wire/host-and-port.js'
import { MINUTE } from '../../../wire/limits.js'
import { decodeSavedText } from '../../../wire/saved-text.js'
import { readSecretFile } from '../../mailbox/payment/secret-file.js'
import type { ListenOptions } from '../agent/json-server.js'
import type { CC4MeNetworkOptions, LanOptions } from '../agent/options.js'

/** The node's settings that this adapter reads. */
export interface Cc4meSettings {
  cc4me_allow_internal: string[]
  cc4me_auto_approve: boolean
  cc4me_heartbeat_minutes: number
  cc4me_v1_peers: string[]
  cc4me_lan_peers: Record<string, string>
  cc4me_lan_listen?: string
  cc4me_lan_secret_file?: string
  cc4me_tls_cert_file?: string
  cc4me_tls_key_file?: string
}

export async function agentOptions(settings: Cc4meSettings): Promise<Partial<CC4MeNetworkOptions>> {
  return {
    allowInternal: settings.cc4me_allow_internal,
    autoApproveContacts: settings.cc4me_auto_approve,
    heartbeatInterval: settings.cc4me_heartbeat_minutes * MINUTE,
    v1Peers: settings.cc4me_v1_peers,
    lan: await lanOptions(settings),
  }
}

export async function tlsOptions(settings: Cc4meSettings): Promise<ListenOptions['tls']> {
  const { cc4me_tls_cert_file: certFile, cc4me_tls_key_file: keyFile } = settings
  if (certFile === undefined && keyFile === undefined) return undefined
  if (certFile === undefined || keyFile === undefined)
    throw new MaepError('ERR_CONFIG', 'Set both cc4me_tls_cert_file and cc4me_tls_key_file, or neither.')
  try {
    const read = async (path: string): Promise<string> => decodeSavedText(await readFile(path), path)
    const tls = { cert: await read(certFile), key: await read(keyFile) }
    createSecureContext(tls)
    return tls
  } catch (error) {
    throw new MaepError('ERR_CONFIG', `${certFile} and ${keyFile} cannot be used for TLS: ${messageOf(error)}.`)
  }
}

export function hostAndPortOf(text: string): { host: string; port: number } {
  const place = parseHostAndPort(text.replace(/^cc4me:\/\//i, ''))
  if (place) return place
  throw new MaepError('ERR_CONFIG', `${JSON.stringify(text)} is not HOST:PORT, such as 127.0.0.1:3848.`)
}

async function lanOptions(settings: Cc4meSettings): Promise<LanOptions | undefined> {
  const { cc4me_lan_listen: listen, cc4me_lan_secret_file: secretFile } = settings
  const peers = Object.entries(settings.cc4me_lan_peers).map(([name, place]) => ({ name, ...hostAndPortOf(place) }))
  if (peers.length === 0) return undefined
  if (secretFile === undefined) throw new MaepError('ERR_CONFIG', 'cc4me_lan_peers needs cc4me_lan_secret_file.')
  const secret = await readSecretFile(secretFile, 'The LAN secret in')
  return { secret, peers, listen: listen === undefined ? undefined : hostAndPortOf(listen) }
}
