#!/usr/bin/env node
// CommonJS, and one bundled file: Node's ES module loader alone would double the time of a short command.
const { statSync } = require('node:fs')

const builtAt = (path) => statSync(`${__dirname}/../dist/${path}`, { throwIfNoEntry: false })?.mtimeMs ?? 0
// In a checkout, `tsc` may have run since the bundle was made.
const bundleIsCurrent = builtAt('cli/bundle.cjs') > builtAt('.tsbuildinfo')
const loading = bundleIsCurrent ? require('../dist/cli/bundle.cjs') : import('../dist/cli/main.js')

Promise.resolve(loading).then(async ({ main }) => {
  process.exitCode = await main(process.argv.slice(2))
})
