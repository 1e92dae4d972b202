// A small internet of network namespaces. It must be built inside a namespace that has no interface but loopback.
import assert from 'node:assert/strict'
import { execFileSync, spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { networkInterfaces } from 'node:os'
import { connect } from '../../dist/index.js'
import { defer, temporaryFolder } from '../support/cleanup.js'
import { BIN, firstJsonLine } from '../support/processes.js'

/** libp2p takes the ranges for documentation as private, and DCUtR would pass them over. No packet can leave. */
export const publicAddress = (number) => `11.0.0.${number}`

/** The namespaces, their mounts and every process in them end with the command, however it ends. */
const ISOLATION = ['--map-root-user', '--net', '--mount', '--pid', '--fork', '--kill-child', '--mount-proc']
const PREPARATION = 'mount -t tmpfs maepd /run && exec "$@"'
const env = { ...process.env, PATH: `${process.env.PATH}:/usr/sbin:/sbin` }

export function runIsolated(command, options) {
  return spawnSync('unshare', [...ISOLATION, 'sh', '-c', PREPARATION, 'sh', ...command], { env, ...options })
}

/** What this machine lacks, if anything. */
export function whatIsMissing() {
  if (process.platform !== 'linux') return 'Linux'
  const tools = { unshare: 'util-linux', ip: 'iproute2', nft: 'nftables' }
  const absent = Object.keys(tools).filter((tool) => spawnSync(tool, ['-V'], { env }).error)
  if (absent.length > 0) return absent.map((tool) => `${tool} (${tools[tool]})`).join(', ')
  const probe = `ip netns add probe && ip link add v0 type veth peer name v1 && ip link add br0 type bridge &&
    nft 'add table ip nat; add chain ip nat out { type nat hook postrouting priority 100; }; add rule ip nat out masquerade'`
  const { status, stderr } = runIsolated(['sh', '-c', probe], { encoding: 'utf8' })
  return status === 0 ? undefined : `the right to make namespaces with veth, bridges and NAT (${stderr.trim()})`
}

const ip = (words) => execFileSync('ip', words.split(' '))

export function assertIsolated() {
  assert.equal(process.pid, 1, 'This must run in the namespaces that run.js makes.')
  assert.deepEqual(networkInterfaces(), {}, 'This must run in the namespaces that run.js makes.')
}

export function addBridge(name) {
  ip(`link add ${name} type bridge mcast_snooping 0`)
  ip(`link set ${name} up`)
  return name
}

export class Host {
  constructor(name) {
    this.name = name
    this.home = temporaryFolder()
    ip(`netns add ${name}`)
    this.ip('link set lo up')
  }

  ip(words) {
    ip(`-n ${this.name} ${words}`)
    return this
  }

  plugInto(bridge, address, device = 'eth0') {
    const port = `${this.name}-${device}`
    ip(`link add ${port} type veth peer name ${device} netns ${this.name}`)
    ip(`link set ${port} master ${bridge} up`)
    return this.ip(`addr add ${address}/24 dev ${device}`).ip(`link set ${device} up`)
  }

  run(command, options) {
    return execFileSync('ip', ['netns', 'exec', this.name, ...command], options)
  }

  /** Starts `maepd ...args` here, and gives it once it is ready. */
  async start(args, moreEnv) {
    const command = ['netns', 'exec', this.name, process.execPath, BIN, ...args, '--json', '--home', this.home]
    const inherited = Object.entries(process.env).filter(([name]) => !name.startsWith('MAEP_'))
    const child = spawn('ip', command, { env: { ...Object.fromEntries(inherited), ...moreEnv } })
    const output = { stdout: '', stderr: '' }
    for (const name of ['stdout', 'stderr'])
      child[name].setEncoding('utf8').on('data', (text) => (output[name] += text))
    const ended = once(child, 'close')
    const stop = (signal = 'SIGTERM') => (child.kill(signal), ended)
    defer(() => stop('SIGKILL'))
    return { status: await firstJsonLine(Object.assign(child, { output })), output, stop }
  }

  /** `maepd run`, as a client of its socket, with the process as `daemon`. */
  async startNode(args = [], moreEnv) {
    const daemon = await this.start(['run', ...args], moreEnv)
    const node = await connect({ home: this.home })
    defer(() => node.close())
    return Object.assign(node, { daemon })
  }
}

/** A host on a network of its own, behind a router that masquerades and lets nothing in unasked. */
export function hostBehindNat(name, internet, number) {
  const lan = addBridge(`lan${number}`)
  const gateway = `192.168.${number}.1`
  const router = new Host(`nat${number}`).plugInto(internet, publicAddress(number), 'wan').plugInto(lan, gateway, 'lan')
  router.run(['sh', '-c', 'echo 1 > /proc/sys/net/ipv4/ip_forward'])
  // As on the internet, a packet for another's private address gets no answer at all.
  router.ip('route add blackhole default')
  const rules = `table ip router {
    chain out { type nat hook postrouting priority 100; oifname "wan" masquerade; }
    chain through { type filter hook forward priority 0; iifname "wan" ct state new drop; }
    chain own { type filter hook input priority 0; iifname "wan" ct state new drop; }
  }`
  router.run(['nft', rules])
  return new Host(name).plugInto(lan, `192.168.${number}.2`).ip(`route add default via ${gateway}`)
}
