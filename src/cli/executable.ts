import { fileURLToPath } from 'node:url'

/** bin/maepd.js. This file lies beside the bundle, so the way there is the same from both. */
export function executablePath(): string {
  return fileURLToPath(new URL('../../bin/maepd.js', import.meta.url))
}
