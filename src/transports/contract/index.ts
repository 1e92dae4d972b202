/// <reference types="node" preserve="true" />
// `maepd/contract`: what an adapter's author builds on and tests with.
export { FRAGMENT_HEADER_BYTES, Reassembler, splitFrame, type ReassemblyLimits } from '../../wire/fragments.js'
export { carrier } from '../carrier/carrier.js'
export type { CarrierHost, Pipe, Pipes, PipeSink } from '../carrier/pipes.js'
export { contractChecks, type Check, type Subject } from './checks.js'
export type { Fixture, NodeName } from './stage.js'
