// The facilitator code of @x402/core and @x402/evm, behind the HTTP interface that x402 specifies.
import { x402Facilitator } from '@x402/core/facilitator'
import { toFacilitatorEvmSigner } from '@x402/evm'
import { ExactEvmScheme } from '@x402/evm/exact/facilitator'
import { serveJson } from '../relay/payment/json-server.js'
import { NETWORK } from './local-chain.js'

/** Set `aroundSettle` to stand between the relay and the settlement: it is given the function that settles. */
export async function startOfficialFacilitator(chain) {
  const client = await chain.clientWithGas()
  const signer = toFacilitatorEvmSigner({ ...client, address: client.account.address })
  const official = new x402Facilitator().register(NETWORK, new ExactEvmScheme(signer))
  const facilitator = { aroundSettle: (settle) => settle() }
  facilitator.url = await serveJson((path, { paymentPayload, paymentRequirements }) =>
    path === '/verify'
      ? official.verify(paymentPayload, paymentRequirements)
      : facilitator.aroundSettle(() => official.settle(paymentPayload, paymentRequirements)),
  )
  return facilitator
}
