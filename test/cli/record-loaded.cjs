// Preloaded into a command, it writes the URL of every script that V8 has compiled to the file $LOADED_LIST.
const { writeFileSync } = require('node:fs')
const { Session } = require('node:inspector')

process.on('exit', () => {
  const urls = []
  const session = new Session()
  session.connect()
  session.on('Debugger.scriptParsed', ({ params }) => urls.push(params.url))
  session.post('Debugger.enable')
  session.disconnect()
  writeFileSync(process.env.LOADED_LIST, urls.join('\n'))
})
