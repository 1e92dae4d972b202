// Rewrites proto/openrpc.json from the table of methods. Run it after a build.
import { writeFileSync } from 'node:fs'
import { describeApi } from '../../dist/api/openrpc.js'
import { definitions } from '../../dist/api/table.js'

const path = new URL('../../proto/openrpc.json', import.meta.url)
writeFileSync(path, `${JSON.stringify(describeApi(definitions), null, 2)}\n`)
