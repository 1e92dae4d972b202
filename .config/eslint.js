import js from '@eslint/js'
import { defineConfig } from 'eslint/config'
import globals from 'globals'
import ts from 'typescript-eslint'

// A folder of src/ may import from its own row and the rows after it.
const LAYERS = [
  ['cli', 'mcp'],
  ['daemon'],
  ['api'],
  ['node'],
  ['relay'],
  ['transports'],
  ['rpc', 'groups'],
  ['delivery'],
  ['sessions'],
  ['contacts'],
  ['store'],
  ['runtime'],
  ['crypto', 'wire'],
]
const LIBP2P_NETWORK = { regex: '^(libp2p$|@chainsafe/|@libp2p/tcp)', message: 'Reach libp2p through a Transport.' }
const INPUT_OUTPUT = { regex: '^node:(?!crypto$|buffer$)', message: 'crypto/ and wire/ are pure.' }

const layering = LAYERS.flatMap((folders, depth) => {
  const above = LAYERS.slice(0, depth).flat()
  const patterns = [
    { regex: `^(\\.\\./)+(${[...above, 'index\\.js$'].join('/|')})`, message: 'Imports point down the layers.' },
  ]
  if (!folders.includes('transports') && !folders.includes('relay')) patterns.push(LIBP2P_NETWORK)
  if (folders.includes('wire')) patterns.push(INPUT_OUTPUT)
  return {
    files: folders.map((folder) => `src/${folder}/**`),
    rules: { 'no-restricted-imports': ['error', { patterns }] },
  }
})

export default defineConfig(
  { ignores: ['dist', '**/node_modules'] },
  js.configs.recommended,
  { languageOptions: { globals: globals.node } },
  { files: ['test/**'], languageOptions: { globals: globals.mocha } },
  { files: ['**/*.ts'], extends: [ts.configs.recommended] },
  {
    files: ['src/**/*.ts'],
    extends: [ts.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/no-unused-vars': ['error', { ignoreRestSiblings: true }],
      '@typescript-eslint/switch-exhaustiveness-check': ['error', { considerDefaultExhaustiveForUnions: true }],
    },
  },
  layering,
)
