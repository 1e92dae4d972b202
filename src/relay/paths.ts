import { join } from 'node:path'

/** A relay lives in a folder of its own, so that it can share a home with a node. */
export function relayFolder(home: string): string {
  return join(home, 'relay')
}
