// libp2p 3 calls Promise.withResolvers, which Node 20 lacks. Import this before anything that uses it.
if (typeof Promise.withResolvers !== 'function') Promise.withResolvers = withResolvers

function withResolvers<T>(): PromiseWithResolvers<T> {
  const settlers = {} as PromiseWithResolvers<T>
  settlers.promise = new Promise<T>((resolve, reject) => {
    settlers.resolve = resolve
    settlers.reject = reject
  })
  return settlers
}
