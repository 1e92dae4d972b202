import { join } from 'node:path'
import { contractChecks } from 'maepd/contract'
import { temporaryFolder } from '../../support/cleanup.js'

const LISTEN = {
  TCP: () => 'vkrpc://127.0.0.1:0',
  UDP: () => 'vkrpc+udp://127.0.0.1:0',
  'a Unix socket': (folder, name) => `vkrpc+unix://${join(folder, name)}`,
}

for (const [network, url] of Object.entries(LISTEN)) {
  describe(`the transport contract: VK RPC over ${network}`, () => {
    const setUp = () => {
      const folder = temporaryFolder()
      return { options: (name) => ({ listen: [url(folder, name)] }) }
    }
    for (const { name, run } of contractChecks({ via: 'vkrpc', setUp })) it(name, run)
  })
}
