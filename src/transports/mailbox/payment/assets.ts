import { MaepError } from '../../../wire/errors.js'
import type { Denomination } from './amounts.js'
import { address, sameAddress, type Hex } from './protocol.js'

/** A token on a network. The optional fields are there for the tokens that x402 lists. */
export interface Asset extends Denomination {
  network: `eip155:${number}`
  address: Hex
  domain?: { name: string; version: string }
}

/** `named` is an address or a symbol. Without it, this is the dollar token that x402 lists first for the network. */
export async function findAsset(network: string, named?: string): Promise<Asset> {
  if (!/^eip155:[1-9]\d{0,14}$/.test(network)) {
    throw new MaepError('ERR_CONFIG', `The network ${JSON.stringify(network)} is not of the form eip155:CHAIN_ID.`)
  }
  const { DEFAULT_ASSETS } = await import('@x402/evm')
  const known = DEFAULT_ASSETS[network]?.find(
    ({ asset, symbol }) =>
      named === undefined || sameAddress(asset, named) || symbol.toUpperCase() === named.toUpperCase(),
  )
  const place = { network: network as Asset['network'] }
  if (known?.assetTransferMethod === 'permit2') {
    throw new MaepError('ERR_CONFIG', `${known.symbol} on ${network} has no EIP-3009 transfers. Choose another asset.`)
  }
  if (known) {
    const { asset, symbol, decimals, name, version } = known
    return { ...place, address: asset as Hex, symbol, decimals, domain: { name, version } }
  }
  if (named?.startsWith('0x')) return { ...place, address: await checkedAddress(named, 'The asset') }
  const which = named === undefined ? 'No asset' : `No asset ${JSON.stringify(named)}`
  throw new MaepError('ERR_CONFIG', `${which} is known on ${network}. Give the address of the token's contract.`)
}

/** Money sent to a mistyped address is gone, so a mixed-case address must pass its EIP-55 checksum. */
export async function checkedAddress(text: string, what: string): Promise<Hex> {
  if (!address.safeParse(text).success || BigInt(text) === 0n) {
    throw new MaepError('ERR_CONFIG', `${what} is not an address: expected 0x and 40 hex digits, not all zero.`)
  }
  const { getAddress } = await import('viem')
  const checked = getAddress(text)
  const digits = text.slice(2)
  if (checked === text || digits === digits.toLowerCase() || digits === digits.toUpperCase()) return checked
  throw new MaepError('ERR_CONFIG', `${what} ${text} fails its checksum. Copy it again.`)
}
