// The floor under a lone call: the bare echo, with the three LevelDB commits that a call needs and nothing else.
import { join } from 'node:path'
import { LevelDisk } from '../../../dist/store/level-disk.js'
import * as bare from './libp2p.js'

async function committer(home) {
  const disk = await LevelDisk.open(join(home, 'db'))
  let rows = 0
  return (text) => disk.write([[String(rows++), Buffer.from(text)]])
}

export async function serve({ home }) {
  const commit = await committer(home)
  // The echo matches answers by their order, which concurrent commits would not keep.
  let previous
  const answer = (value, send) => {
    const committed = commit(value.text).then(() => commit(value.text))
    previous = Promise.all([committed, previous]).then(() => send(value))
  }
  return bare.serve({ answer })
}

export async function connect(address, { home }) {
  const [commit, echo] = await Promise.all([committer(home), bare.connect(address)])
  return (text) => commit(text).then(() => echo(text))
}
