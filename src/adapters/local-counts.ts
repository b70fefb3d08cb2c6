// A limiter's counts in its own thread, for the clients that a full cache has no room for.

import { performance } from 'node:perf_hooks'

/** Past this, the oldest window ends early. */
const MAX_CLIENTS = 100_000

export interface Count {
  totalHits: number
  endsAt: number
}

export class LocalCounts {
  /** All windows are equally long, so they end in this order. */
  readonly #counts = new Map<string, Count>()

  get(key: string): Count | undefined {
    const count = this.#counts.size > 0 ? this.#counts.get(key) : undefined
    if (count === undefined || count.endsAt > performance.now()) return count
    this.#counts.delete(key)
    return undefined
  }

  open(key: string, windowMs: number): Count {
    if (this.#counts.size >= MAX_CLIENTS) this.#dropOldest()
    const count = { totalHits: 0, endsAt: performance.now() + windowMs }
    this.#counts.set(key, count)
    return count
  }

  delete(key: string): void {
    this.#counts.delete(key)
  }

  clear(): void {
    this.#counts.clear()
  }

  /** Many at once, since finding the oldest means walking over those that have gone. */
  #dropOldest(): void {
    for (const key of this.#counts.keys()) {
      this.#counts.delete(key)
      if (this.#counts.size <= 0.95 * MAX_CLIENTS) return
    }
  }
}
