import assert from 'node:assert/strict'
import { setTimeout as sleep } from 'node:timers/promises'

/** Polls until `check` gives something truthy, and gives that. The limit only ends a test that would hang. */
export async function eventually(check, what = check.toString(), limitMs = 40_000) {
  for (const end = Date.now() + limitMs; Date.now() < end; await sleep(20)) {
    const value = await check()
    if (value) return value
  }
  assert.fail(`never happened: ${what}`)
}

/** Asserts that a promise rejects, or a function throws, with a MaepError of that symbol, and gives the error. */
export async function refusal(action, symbol, details = /./) {
  const error = await (async () => (typeof action === 'function' ? action() : action))().then(
    () => assert.fail(`expected ${symbol}`),
    (thrown) => thrown,
  )
  assert.equal(error.symbol, symbol, error.stack)
  assert.match(error.details, details)
  return error
}
