// Preloaded into a command, it makes its pipes pass for a terminal. Node has no way to open a real one.
const { WriteStream } = require('node:tty')

const { hasColors, getColorDepth } = WriteStream.prototype
for (const stream of [process.stdout, process.stderr])
  Object.assign(stream, { isTTY: true, columns: 80, hasColors, getColorDepth })
