import assert from 'node:assert/strict'
import { monitoringRoutes, relayMetrics } from '../../dist/relay/http.js'

describe('/metrics', () => {
  it('answers many requests at once from two scrapes, none older than its request', async () => {
    let scrapes = 0
    const routes = monitoringRoutes({}, async () => relayMetrics({ scrape: ++scrapes }))
    const ask = async () => /^maepd_relay_scrape (\d+)$/m.exec(await (await routes.request('/metrics')).text())[1]
    assert.deepEqual(await Promise.all(Array.from({ length: 50 }, ask)), ['1', ...Array(49).fill('2')])
    assert.equal(await ask(), '3')
  })
})
