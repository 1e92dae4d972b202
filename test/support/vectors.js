import { readFileSync } from 'node:fs'

export const VECTORS = JSON.parse(readFileSync(new URL('../../proto/vectors.json', import.meta.url), 'utf8'))
