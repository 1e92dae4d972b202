// The process behind `maepd start`. It takes its options from its parent, and reports back how the start went.
import { once } from 'node:events'
import { MaepError } from '../wire/errors.js'
import type { DaemonOptions } from './daemon.js'

const [options] = (await once(process, 'message')) as [DaemonOptions]
const report = (message: object): Promise<unknown> => new Promise((sent) => process.send?.(message, sent))
process.title = `maepd ${options.home}`
try {
  const { runDaemonProcess } = await import('./process.js')
  await runDaemonProcess(options, async (node) => void (await report({ status: await node.status() })))
  process.exit(0)
} catch (error) {
  await report({ error: MaepError.from(error).toJSON() })
  process.exit(1)
}
