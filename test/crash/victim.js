import { connect } from '../../dist/index.js'
import { defer, temporaryFolder } from '../support/cleanup.js'
import { startDaemon } from '../support/processes.js'

/** One home, and the daemons that run in it one after another. `client` is connected to the latest. */
export class Victim {
  killed = false
  /** The lines that its dead daemons logged as errors. */
  errors = []
  #daemon

  constructor(name, home = temporaryFolder()) {
    Object.assign(this, { name, home })
  }

  async start() {
    this.#daemon = await startDaemon({ home: this.home })
    const client = await connect({ home: this.home })
    defer(() => client.close())
    this.client = client
    this.killed = false
  }

  async kill() {
    this.killed = true
    const { signal, stderr } = await this.#daemon.stop('SIGKILL')
    if (signal !== 'SIGKILL') throw new Error(`${this.name} had died by itself: ${stderr}`)
    this.errors.push(...stderr.split('\n').filter((line) => line.includes('"level":"error"')))
  }
}
