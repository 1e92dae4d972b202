/** Runs the operations of each group one at a time, in the order in which they were asked for. */
export class Turns {
  private readonly last = new Map<string, Promise<unknown>>()

  take<Result>(group: string, work: () => Result | Promise<Result>): Promise<Result> {
    const result = (this.last.get(group) ?? Promise.resolve()).then(work)
    const release = (): void => void (this.last.get(group) === settled && this.last.delete(group))
    const settled = result.then(release, release)
    this.last.set(group, settled)
    return result
  }
}
