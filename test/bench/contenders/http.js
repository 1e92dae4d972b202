export { serve } from './http-request.js'

/** Node's fetch keeps its connections alive by itself. */
export function connect(port) {
  let id = 0
  return async (text) => {
    const response = await fetch(`http://127.0.0.1:${port}/`, {
      method: 'POST',
      headers: { 'content-type': 'application/json' },
      body: JSON.stringify({ jsonrpc: '2.0', id: id++, method: 'echo', params: { text } }),
    })
    return (await response.json()).result.text
  }
}
