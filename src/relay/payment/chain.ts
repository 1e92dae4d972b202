import { createPublicClient, http, parseAbi, parseEventLogs, type PublicClient } from 'viem'
import { sameAddress, type Hex } from '../../transports/mailbox/payment/protocol.js'
import { messageOf } from '../../wire/errors.js'
import { MINUTE, SECOND } from '../../wire/limits.js'
import type { OpenPayment } from './ledger.js'

const RPC_TIMEOUT_MS = 10 * SECOND
/** An expiry is believed once it is this deep in the chain, which outlasts an ordinary reorganisation. */
const EXPIRY_DEPTH_SEC = 60n
/** How far the relay's clock may be ahead of the chain's. */
const CLOCK_SLACK_MS = 10 * MINUTE
/** Providers limit the range of one query for logs. */
const BLOCKS_PER_QUERY = 500n
const MAX_QUERIES = 100

const abi = parseAbi([
  'function authorizationState(address authorizer, bytes32 nonce) view returns (bool)',
  'event AuthorizationUsed(address indexed authorizer, bytes32 indexed nonce)',
  'event AuthorizationCanceled(address indexed authorizer, bytes32 indexed nonce)',
  'event Transfer(address indexed from, address indexed to, uint256 value)',
])

/** `void` can never be paid; `open` has not been paid yet, and still can be. */
export type Finding = { is: 'paid'; transaction: string } | { is: 'void' | 'open' | 'unanswered'; reason: string }

/** Reads from the chain what became of an authorization. */
export class Chain {
  private readonly client: PublicClient

  constructor(url: string) {
    this.client = createPublicClient({ transport: http(url, { timeout: RPC_TIMEOUT_MS, retryCount: 0 }) })
  }

  async find(payment: OpenPayment): Promise<Finding> {
    try {
      return await this.look(payment)
    } catch (error) {
      // The library's full message quotes the URL, which often holds a key.
      const reason = (error as { shortMessage?: string }).shortMessage ?? messageOf(error)
      return { is: 'unanswered', reason: `the chain cannot be read: ${reason.slice(0, 200)}` }
    }
  }

  private async look(payment: OpenPayment): Promise<Finding> {
    const { terms, transfer } = payment
    const { from, nonce, validBefore } = transfer.authorization
    const network = `eip155:${await this.client.getChainId()}`
    if (network !== terms.network) throw new Error(`the RPC URL is for ${network}, not ${terms.network}`)
    const head = await this.client.getBlock()
    const call = { address: terms.asset, abi, functionName: 'authorizationState', args: [from, nonce] } as const
    // The state and the time must be those of one block.
    if (await this.client.readContract({ ...call, blockNumber: head.number }))
      return this.traceNonce(payment, head.number)
    if (head.timestamp < BigInt(validBefore) + EXPIRY_DEPTH_SEC) return { is: 'open', reason: 'not on the chain yet' }
    return { is: 'void', reason: 'it expired unspent' }
  }

  /** A spent nonce proves no payment: the payer may have cancelled it, or signed another transfer under it. */
  private async traceNonce(payment: OpenPayment, head: bigint): Promise<Finding> {
    const { from: authorizer, nonce } = payment.transfer.authorization
    let fromBlock = await this.firstBlockSince(payment.receivedAt - CLOCK_SLACK_MS, head)
    for (let queries = 0; queries < MAX_QUERIES && fromBlock <= head; queries++, fromBlock += BLOCKS_PER_QUERY) {
      const toBlock = head < fromBlock + BLOCKS_PER_QUERY ? head : fromBlock + BLOCKS_PER_QUERY - 1n
      const query = { address: payment.terms.asset, args: { authorizer, nonce }, fromBlock, toBlock }
      const [use] = await this.client.getLogs({ ...query, event: abi[1] })
      if (use) return this.inspectUse(payment, use.transactionHash, use.logIndex)
      const [cancellation] = await this.client.getLogs({ ...query, event: abi[2] })
      if (cancellation) return { is: 'void', reason: 'the payer cancelled it' }
    }
    throw new Error('the nonce is spent, and no event says how')
  }

  /** EIP-3009 logs the transfer right after the use of its nonce. Any other in the transaction is not this one's. */
  private async inspectUse({ terms, transfer }: OpenPayment, hash: Hex, logIndex: number): Promise<Finding> {
    const { logs } = await this.client.getTransactionReceipt({ hash })
    const later = logs.filter((log) => log.logIndex > logIndex && sameAddress(log.address, terms.asset))
    const [moved] = parseEventLogs({ abi, eventName: 'Transfer', logs: later })
    if (!moved) throw new Error(`no transfer follows the use of the nonce in ${hash}`)
    const { from, to, value } = moved.args
    const isOurs = sameAddress(from, transfer.authorization.from) && sameAddress(to, terms.payTo)
    if (isOurs && value >= BigInt(terms.amount)) return { is: 'paid', transaction: hash }
    return { is: 'void', reason: 'its nonce was spent on another transfer' }
  }

  private async firstBlockSince(time: number, head: bigint): Promise<bigint> {
    const isRecent = async (blockNumber: bigint): Promise<boolean> =>
      Number((await this.client.getBlock({ blockNumber })).timestamp) * SECOND >= time
    // Going back in doubling steps asks only for recent blocks, which even a pruned node has.
    let step = BLOCKS_PER_QUERY
    while (step < head && (await isRecent(head - step))) step *= 2n
    let [low, high] = [step < head ? head - step : 0n, head]
    while (high - low > BLOCKS_PER_QUERY) {
      const middle = (low + high) / 2n
      if (await isRecent(middle)) high = middle
      else low = middle
    }
    return low
  }
}
