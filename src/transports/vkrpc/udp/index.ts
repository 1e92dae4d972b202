export { dialUdp } from './dial.js'
export { UdpCounters, type DropReason } from './drops.js'
export { listenUdp, type UdpListener } from './listen.js'
export type { UdpOptions } from './socket-port.js'
