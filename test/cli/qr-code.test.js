import assert from 'node:assert/strict'
import { encode } from 'uqr'
import { qrCode } from '../../dist/cli/qr-code.js'
import { startNode } from '../support/nodes.js'
import { hostDaemon, succeeded } from '../support/sockets.js'

describe('maepd invite --qr', () => {
  it('draws the modules of the token that it prints, and all of its output can be given to join', async () => {
    const [alice, bob] = await Promise.all([hostDaemon(), startNode()])
    const output = succeeded(await alice.cli('invite', '--qr'))
    const lines = output.trimEnd().split('\n')
    const { data } = encode(lines.pop(), { ecc: 'L', border: 4 })
    const dark = (light) => (line) => [...line].map((char) => !light.includes(char))
    const rows = lines.flatMap((line) => [dark('█▀')(line), dark('█▄')(line)])
    assert.deepEqual(rows.slice(0, data.length), data)
    assert.equal((await bob.join(output)).peer_id, alice.peerId)
  })

  it('draws nothing that no QR code can hold', () => {
    assert.equal(qrCode('a'.repeat(2954)), undefined)
  })
})
