import { socketPath } from '../node/home.js'
import { relayFolder } from '../relay/paths.js'
import { isRecord, MaepError } from '../wire/errors.js'
import { MINUTE } from '../wire/limits.js'

/** Makes a request on the private socket of the relay that runs in a home, and gives its JSON answer. */
export async function askRelay(home: string, method: 'GET' | 'POST', path: string, body?: object): Promise<unknown> {
  const [{ request }, { json }] = await Promise.all([import('node:http'), import('node:stream/consumers')])
  const options = {
    socketPath: socketPath(relayFolder(home)),
    method,
    path,
    agent: false,
    signal: AbortSignal.timeout(MINUTE),
  }
  const answer = await new Promise((resolve, reject) => {
    request({ ...options, headers: { 'content-type': 'application/json' } }, (response) => resolve(json(response)))
      .on('error', () =>
        reject(new MaepError('ERR_NO_DAEMON', `No relay is running in ${home}. Start one with "maepd relay run".`)),
      )
      .end(body && JSON.stringify(body))
  })
  if (isRecord(answer) && answer.error !== undefined) throw MaepError.fromJSON(answer.error)
  return answer
}
