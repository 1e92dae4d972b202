// A node that has no group loads no MLS code, and one that only has key packages to make loads a small part of it.
type Maker = typeof import('./mls/key-package.js')
type Engine = typeof import('./engine.js')

let maker: Promise<Maker> | undefined
let engine: Promise<Engine> | undefined

export function loadKeyPackageMaker(): Promise<Maker> {
  return (maker ??= import('./mls/key-package.js'))
}

export function loadEngine(): Promise<Engine> {
  return (engine ??= import('./engine.js'))
}
