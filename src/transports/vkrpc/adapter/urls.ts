// A node's URLs: the library's, with options.
import { MaepError, messageOf, type ErrorSymbol } from '../../../wire/errors.js'
import { parseAddress, type Address } from '../address.js'

type Option = 'min_version' | 'actor'

export interface NodeUrl {
  address: Address
  minVersion?: number
  actorId?: bigint
}

/** Throws `symbol` for anything but a VK RPC address, with no options other than those that are `known`. */
export function parseUrl(text: string, symbol: ErrorSymbol, known: readonly Option[] = []): NodeUrl {
  const [base = '', ...query] = text.split('?')
  try {
    const url: NodeUrl = { address: parseAddress(base) }
    for (const [name, value] of new URLSearchParams(query.join('?'))) {
      if (!known.includes(name as Option))
        throw new Error(
          `The URL has no option ${JSON.stringify(name)}. It takes ${known.join(' and ') || 'none here'}.`,
        )
      if (name === 'actor') url.actorId = parseActorId(value)
      else url.minVersion = parseVersion(value, url.address)
    }
    return url
  } catch (error) {
    throw new MaepError(symbol, messageOf(error))
  }
}

export function parseActorId(text: string): bigint {
  if (/^-?\d{1,19}$/.test(text) && BigInt.asIntN(64, BigInt(text)) === BigInt(text)) return BigInt(text)
  throw new MaepError('ERR_INVALID_PARAMS', `An actor id is a signed 64-bit integer, not ${JSON.stringify(text)}.`)
}

function parseVersion(text: string, { network }: Address): number {
  if (network === 'udp') throw new Error('UDP has no versions, so its URL takes no min_version.')
  if (!/^[012]$/.test(text)) throw new Error(`min_version is 0, 1 or 2, not ${JSON.stringify(text)}.`)
  return Number(text)
}
