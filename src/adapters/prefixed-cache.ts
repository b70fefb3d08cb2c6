// What the stores for Keyv and Express have in common: a cache that others may share, and keys with a prefix.

import type { CacheOpener } from '../cache/opener'
import type { AdapterDefaults, CacheOptions } from '../cache/options'
import { clearingSteps, finishGradually, keyBatches } from '../cache/scans'
import { SharedCache } from '../cache/shared-cache'

/** The options of a cache, but `evict` is false by default, and `ttlMs` is this store's own. */
export interface PrefixedOptions extends Omit<CacheOptions, 'valueEncoding'> {
  /** Starts each key, so that several stores can share one cache. */
  prefix?: string
}

/** @internal */
export class AdapterCache<V> {
  readonly cache: SharedCache<V>
  readonly #opener: CacheOpener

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

  /** Lets the event loop turn meanwhile. */
  clear(prefix: string): Promise<void> {
    return finishGradually(clearingSteps(this.#opener, prefix))
  }
}
