/** A bounded map that forgets what has not been written lately. It holds two generations and drops the older whole. */
export class Recent<Value> {
  private young = new Map<string, Value>()
  private old = new Map<string, Value>()

  /** It remembers at least `size` keys, and at most twice that. */
  constructor(private readonly size: number) {}

  get(key: string): Value | undefined {
    const value = this.young.get(key)
    return value !== undefined ? value : this.old.get(key)
  }

  set(key: string, value: Value): void {
    if (this.young.set(key, value).size <= this.size) return
    this.old = this.young
    this.young = new Map()
  }

  clear(): void {
    this.young.clear()
    this.old.clear()
  }
}
