/** Work that must reflect the latest state and must not overlap itself. Requests made during a run share the next. */
export class Chore {
  private current?: Promise<void>
  private next?: Promise<void>

  constructor(private readonly work: () => Promise<void>) {}

  /** Resolves when all that has been asked for is done. It never rejects, and is undefined if there is nothing. */
  get running(): Promise<void> | undefined {
    return (this.next ?? this.current)?.catch(() => {})
  }

  /** Settles like a run that began after this call. */
  run(): Promise<void> {
    if (this.next) return this.next
    if (!this.current) return (this.current = this.work().finally(() => (this.current = undefined)))
    return (this.next = this.current
      .catch(() => {})
      .then(() => {
        this.next = undefined
        return this.run()
      }))
  }
}
