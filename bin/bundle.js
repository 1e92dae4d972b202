// Joins the compiled command line into dist/cli/bundle.cjs, which starts much faster than its modules do.
const { relative, resolve, sep } = require('node:path')
const { build } = require('esbuild')

const folder = resolve(__dirname, '../dist/cli')

/** What a command imports on demand from another folder is the node itself, with libp2p. That stays out. */
const leaveOutTheNode = {
  name: 'leave out the node',
  setup(bundler) {
    bundler.onResolve({ filter: /^\./ }, ({ kind, resolveDir, path }) => {
      const target = relative(folder, resolve(resolveDir, path)).replaceAll(sep, '/')
      return kind === 'dynamic-import' && target.startsWith('../') ? { path: target, external: true } : undefined
    })
  },
}

build({
  entryPoints: [resolve(folder, 'main.js')],
  outfile: resolve(folder, 'bundle.cjs'),
  bundle: true,
  packages: 'external',
  platform: 'node',
  target: 'node20.19',
  define: { 'import.meta.url': 'bundleUrl' },
  banner: { js: "'use strict';\nconst bundleUrl = require('node:url').pathToFileURL(__filename);" },
  plugins: [leaveOutTheNode],
}).catch(() => (process.exitCode = 1))
