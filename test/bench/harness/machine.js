import { statfsSync } from 'node:fs'
import os from 'node:os'

/** Linux's magic numbers, from statfs(2). */
const FILE_SYSTEMS = {
  0xef53: 'ext4',
  0x58465342: 'xfs',
  0x9123683e: 'btrfs',
  0x2fc12fc1: 'zfs',
  0x794c7630: 'overlayfs',
  0x01021994: 'tmpfs',
  0x858458f6: 'ramfs',
}

export function describeMachine(dir) {
  const { type } = statfsSync(dir)
  const fileSystem = FILE_SYSTEMS[type] ?? `file system type 0x${type.toString(16)}`
  if (fileSystem === 'tmpfs' || fileSystem === 'ramfs') {
    throw new Error(`${dir} is in memory, where a synced write costs nothing. Give --dir a folder on a disk.`)
  }
  return {
    cpu: os.cpus()[0]?.model,
    cores: os.availableParallelism(),
    memoryGiB: Math.round(os.totalmem() / 2 ** 30),
    system: `${os.type()} ${os.release()} ${os.arch()}`,
    node: process.version,
    fileSystem,
    loadAtStart: os.loadavg()[0],
  }
}
