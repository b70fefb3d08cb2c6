// What the stores for Keyv and Express have in common: a cache that others may share, and keys with a prefix.

import type { CacheOpener } from '../cache/opener'
import type { AdapterDefaults, CacheOptions } from '../cache/options'
import { clearingSteps, finishGradually, keyBatches } from '../cache/scans'
import { SharedCache } from '../cache/shared-cache'
import { TimeSlice } from '../runtime/time-slice'

/** The options of a cache, but `evict` is false by default, and `ttlMs` is this store's own. */
export interface PrefixedOptions extends Omit<CacheOptions, 'valueEncoding'> {
  /** Starts each key, so that several stores can share one cache. */
  prefix?: string
}

/** @internal */
export class AdapterCache<V> {
  readonly cache: SharedCache<V>
  readonly #opener: CacheOpener
  #clearing: { steps: Iterable<void>; done: Promise<void> } | undefined

  constructor(name: string, options: CacheOptions, defaults: AdapterDefaults) {
    const [cache, opener] = SharedCache.openForAdapter<V>(name, options, defaults)
    this.cache = cache
    this.#opener = opener
  }

  /** Where `write` throws, this deletes the key. A framework may swallow the error, and would then serve the old value. */
  replace(key: string, write: () => void): void {
    try {
      write()
    } catch (error) {
      this.cache.delete(key)
      throw error
    }
  }

  /** Many of the batches may be empty. */
  keyBatches(prefix: string): Iterable<string[]> {
    return keyBatches(this.#opener, prefix)
  }

  /** Does the work at once, unless a clear is under way. That was asked for first, and must not delete what this writes. */
  inOrder<T>(work: () => T): T | Promise<Awaited<T>> {
    if (this.#clearing === undefined) return work()
    const again = async (): Promise<Awaited<T>> => await this.inOrder(work)
    return this.#clearing.done.then(again, again)
  }

  /** Lets the event loop turn meanwhile. */
  async clear(prefix: string): Promise<void> {
    return this.inOrder((): Promise<void> | undefined => {
      const [steps, slice] = [clearingSteps(this.#opener, prefix), new TimeSlice()]
      while (!slice.isOver) if (steps.next().done) return undefined
      const done = finishGradually(steps).finally((): void => (this.#clearing = undefined))
      this.#clearing = { steps, done }
      return done
    })
  }

  /** Finishes a clear that is under way first. */
  close(): void {
    try {
      Array.from(this.#clearing?.steps ?? [])
    } finally {
      this.cache.close()
    }
  }
}
