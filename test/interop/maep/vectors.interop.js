import assert from 'node:assert/strict'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { temporaryFolder } from '../../support/cleanup.js'
import { VECTORS } from '../../support/vectors.js'
import { buildGoProgram, checkVectorsInGo } from './go-program.js'
// maepd's own check of the same file, so that this suite shows both sides passing.
import '../../crypto/vectors.test.js'

const FILE = fileURLToPath(new URL('../../../proto/vectors.json', import.meta.url))
/** The values that everything else in the file is computed from. */
const INPUT = /\.(seed|secret|ratchet_secret|nonce|node_uuid|input|content|name|from|order\.\d+)$/

function placesIn(value, place) {
  if (typeof value !== 'object') return [place]
  return Object.entries(value).flatMap(([key, member]) => placesIn(member, place ? `${place}.${key}` : key))
}

describe('proto/vectors.json in Go', () => {
  before(buildGoProgram)

  it('gives every value that is not an input', async () => {
    const { matched, differ } = await checkVectorsInGo(FILE)
    assert.deepEqual(differ, [])
    const isMatched = (place) => matched.some((each) => `${place}.`.startsWith(`${each}.`))
    assert.deepEqual(
      placesIn(VECTORS).filter((place) => !INPUT.test(place) && !isMatched(place)),
      [],
    )
  })

  it('notices a wrong value', async () => {
    const [changed, path] = [structuredClone(VECTORS), join(temporaryFolder(), 'vectors.json')]
    changed.conversations[1].messages[5].message_key = '00'.repeat(32)
    writeFileSync(path, JSON.stringify(changed))
    assert.deepEqual((await checkVectorsInGo(path)).differ, ['conversations.1.messages.5.message_key'])
  })
})
