/** Moves the rows of a table into the batch after the one that they belong to. */
export function commitLate(table) {
  return ({ store }) => {
    const stage = store.stage.bind(store)
    store.stage = (encoder, ...row) => {
      if (encoder.name === table) store.afterCommit(() => stage(encoder, ...row))
      else stage(encoder, ...row)
    }
  }
}
