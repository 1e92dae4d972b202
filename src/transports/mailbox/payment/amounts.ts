import { MaepError } from '../../../wire/errors.js'

/** How a token's amounts are written, where that is known. */
export interface Denomination {
  symbol?: string
  decimals?: number
}

/** Reads "0.01USDC" or "$0.01" as whole tokens, and a bare whole number as the token's smallest units. */
export function parseAmount(text: string, { symbol, decimals }: Denomination, what: string): bigint {
  const refuse = (why: string): MaepError => new MaepError('ERR_CONFIG', `${what} ${JSON.stringify(text)} ${why}.`)
  const [, dollar, whole, fraction, unit] = /^(\$)?(\d{1,40})(?:\.(\d{1,40}))? ?([a-z]\w*)?$/i.exec(text.trim()) ?? []
  if (whole !== undefined && !dollar && !fraction && !unit) return BigInt(whole)
  if (symbol === undefined || decimals === undefined) {
    throw refuse("must be a whole number of the token's smallest units, because its decimals are not known")
  }
  if (whole === undefined || (unit ? unit.toUpperCase() !== symbol.toUpperCase() : !dollar)) {
    throw refuse(`must be like 0.01${symbol}, or a whole number of the token's smallest units`)
  }
  if ((fraction ?? '').length > decimals) throw refuse(`has more than the ${decimals} decimals of ${symbol}`)
  return BigInt(whole + (fraction ?? '').padEnd(decimals, '0'))
}

export function formatAmount(amount: bigint, { symbol, decimals }: Denomination): string {
  if (symbol === undefined || !decimals) return `${amount} units`
  const digits = amount.toString().padStart(decimals + 1, '0')
  return `${`${digits.slice(0, -decimals)}.${digits.slice(-decimals)}`.replace(/\.?0*$/, '')} ${symbol}`
}
