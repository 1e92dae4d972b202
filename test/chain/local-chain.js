// anvil on loopback, with Token.sol compiled and deployed.
import assert from 'node:assert/strict'
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import solc from 'solc'
import { createTestClient, http, parseEther, publicActions, walletActions } from 'viem'
import { generatePrivateKey, privateKeyToAccount } from 'viem/accounts'
import { foundry } from 'viem/chains'
import { eventually } from '../support/waiting.js'

export const NETWORK = `eip155:${foundry.id}`
export const DOMAIN = { name: 'Test Dollar', version: '1' }

const ANVIL = fileURLToPath(new URL('node_modules/@foundry-rs/anvil/bin.mjs', import.meta.url))

function compileToken() {
  const input = {
    language: 'Solidity',
    sources: { 'Token.sol': { content: readFileSync(new URL('Token.sol', import.meta.url), 'utf8') } },
    settings: {
      evmVersion: 'cancun',
      viaIR: true,
      optimizer: { enabled: true },
      outputSelection: { '*': { Token: ['abi', 'evm.bytecode.object'] } },
    },
  }
  const { contracts, errors = [] } = JSON.parse(solc.compile(JSON.stringify(input)))
  assert.deepEqual(
    errors.filter(({ severity }) => severity === 'error').map((error) => error.formattedMessage),
    [],
  )
  const { abi, evm } = contracts['Token.sol'].Token
  return { abi, bytecode: `0x${evm.bytecode.object}` }
}

/** The caller must `stop()` it. */
export async function startChain() {
  const { abi, bytecode } = compileToken()
  const anvil = spawn(process.execPath, [ANVIL, '--host', '127.0.0.1', '--port', '0'], { stdio: ['ignore', 'pipe', 2] })
  const ended = once(anvil, 'close')
  const stop = () => (anvil.kill('SIGTERM'), ended)
  try {
    let output = ''
    anvil.stdout.on('data', (text) => (output += text))
    const [, host] = await eventually(() => /Listening on (127\.0\.0\.1:\d+)\s/.exec(output), 'anvil listens')
    const url = `http://${host}`
    const clientWithGas = async () => {
      const account = privateKeyToAccount(generatePrivateKey())
      const options = {
        mode: 'anvil',
        account,
        chain: foundry,
        transport: http(url),
        pollingInterval: 50,
        cacheTime: 0,
      }
      const client = createTestClient(options).extend(publicActions).extend(walletActions)
      await client.setBalance({ address: account.address, value: parseEther('100') })
      return client
    }
    const client = await clientWithGas()
    const mined = async (sent) => {
      const receipt = await client.waitForTransactionReceipt({ hash: await sent })
      assert.equal(receipt.status, 'success')
      return receipt
    }
    const { contractAddress: token } = await mined(client.deployContract({ abi, bytecode }))
    const write = (functionName, args) => mined(client.writeContract({ address: token, abi, functionName, args }))
    return {
      url,
      token,
      client,
      clientWithGas,
      write,
      stop,
      balanceOf: (owner) => client.readContract({ address: token, abi, functionName: 'balanceOf', args: [owner] }),
      /** It holds tokens and no ether: the facilitator pays for gas. */
      async newWallet(funds) {
        const key = generatePrivateKey()
        const account = privateKeyToAccount(key)
        await write('mint', [account.address, funds])
        return { key, account, address: account.address }
      },
    }
  } catch (error) {
    await stop()
    throw error
  }
}
