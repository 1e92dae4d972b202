import { contractChecks } from 'maepd/contract'
import { eventually } from '../../support/waiting.js'
import { openCourier } from './couriers.js'

async function setUp() {
  const courier = await openCourier()
  const started = new Set()
  return {
    options: (name) => (started.add(name), { listen: [courier.url] }),
    ready: () => eventually(() => courier.counts().members === started.size),
    tearDown: () => courier.stop(),
  }
}

describe('the courier as a transport', () => {
  for (const { name, run } of contractChecks({ via: 'courier', storeAndForward: true, setUp })) it(name, run)
})
