import { peerIdFromString } from '@libp2p/peer-id'
import { NODE_ID_PREFIX } from '../contacts/peer-id.js'
import { logPath, prepareHome, socketPath } from '../node/home.js'
import { freeAccess } from '../relay/access.js'
import { relayFolder } from '../relay/paths.js'
import type { PaymentOptions } from '../relay/payment/options.js'
import { startRelay, type RelayOptions, type RelayStatus } from '../relay/relay.js'
import { MaepError } from '../wire/errors.js'
import { createLogger } from './log.js'
import { runServer } from './server-process.js'

/** The flags of `maepd relay run`. */
export interface RelayFlags extends Pick<RelayOptions, 'listen' | 'announce' | 'http' | 'passphrase'> {
  allow?: string[]
  payment?: PaymentOptions
  dht?: true
  dhtPeer?: string[]
  maxReservations?: number
  circuitBytes?: number
  circuitTime?: number
  maxMailboxes?: number
  mailboxMessages?: number
  mailboxBytes?: number
  totalBytes?: number
  hold?: number
}

/** Makes this process a relay, until a signal ends it. */
export function runRelayProcess(
  home: string,
  flags: RelayFlags,
  onReady: (status: RelayStatus) => Promise<void>,
): Promise<void> {
  return runServer(async () => {
    const folder = relayFolder(home)
    const operatorSocket = socketPath(folder)
    for (const each of [home, folder]) prepareHome(each)
    const logger = createLogger({ path: logPath(folder), level: 'info', toStderr: true })
    const { listen, announce, http, passphrase, dht, dhtPeer } = flags
    const relay = await startRelay({
      ...{ folder, operatorSocket, logger, listen, announce, http, passphrase },
      access: accessOf(flags),
      limits: limitsOf(flags),
      dht: dht || dhtPeer ? { seeds: dhtPeer ?? [] } : undefined,
    })
    const status = await relay.status()
    logger.info({ addresses: status.addresses, access: status.access }, 'relay started')
    return { logger, announceReady: () => onReady(status), stop: () => relay.stop() }
  })
}

function accessOf({ allow, payment }: RelayFlags): RelayOptions['access'] {
  if (payment && allow) throw new MaepError('ERR_CONFIG', 'A relay has either a price or an allow list, not both.')
  if (payment) return async (parts) => (await import('../relay/payment/paid-access.js')).paidAccess(parts, payment)
  const allowed = allow && new Set(allow.map(readPeerId))
  return () => freeAccess(allowed)
}

function readPeerId(text: string): string {
  try {
    return peerIdFromString(text.replace(NODE_ID_PREFIX, '')).toString()
  } catch {
    throw new MaepError('ERR_CONFIG', `${JSON.stringify(text)} is not a peer id. Its owner finds it with "maepd id".`)
  }
}

function limitsOf(flags: RelayFlags): RelayOptions['limits'] {
  const { maxReservations: reservations, circuitTime: circuitMs, maxMailboxes: mailboxes, hold: holdMs } = flags
  const { circuitBytes, mailboxMessages, mailboxBytes, totalBytes } = flags
  const given = { reservations, circuitBytes, circuitMs, mailboxes, mailboxMessages, mailboxBytes, totalBytes, holdMs }
  return Object.fromEntries(Object.entries(given).filter(([, value]) => value !== undefined))
}
