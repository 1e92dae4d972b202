import { authorizationTypes } from '@x402/evm'
import { getAddress } from 'viem'
import { privateKeyToAccount, type PrivateKeyAccount } from 'viem/accounts'
import { MaepError } from '../../../wire/errors.js'
import type { Hex, Requirements, SignedTransfer } from './protocol.js'
import { readSecretFile } from './secret-file.js'

/** Signs EIP-3009 transfers. x402's own client draws a new nonce each time, and we must be able to keep one. */
export class Wallet {
  readonly #account: PrivateKeyAccount

  private constructor(account: PrivateKeyAccount) {
    this.#account = account
  }

  static async open(keyFile: string): Promise<Wallet> {
    const digits = (await readSecretFile(keyFile, 'The wallet key')).replace(/^0x/i, '')
    try {
      if (/^[0-9a-f]{64}$/i.test(digits)) return new Wallet(privateKeyToAccount(`0x${digits}`))
    } catch {
      // The library's message would quote the key.
    }
    throw new MaepError(
      'ERR_CONFIG',
      `${keyFile} does not hold a wallet key: expected a secp256k1 key in 64 hex digits.`,
    )
  }

  get address(): Hex {
    return this.#account.address
  }

  async authorize(terms: Requirements, nonce: Hex, validBeforeSec: number): Promise<SignedTransfer> {
    const parties = { from: this.address, to: getAddress(terms.payTo), nonce }
    const signature = await this.#account.signTypedData({
      domain: {
        name: terms.extra.name,
        version: terms.extra.version,
        chainId: Number(terms.network.slice('eip155:'.length)),
        verifyingContract: getAddress(terms.asset),
      },
      types: authorizationTypes,
      primaryType: 'TransferWithAuthorization',
      message: { ...parties, value: BigInt(terms.amount), validAfter: 0n, validBefore: BigInt(validBeforeSec) },
    })
    const authorization = { ...parties, value: terms.amount, validAfter: '0', validBefore: String(validBeforeSec) }
    return { signature, authorization }
  }
}
