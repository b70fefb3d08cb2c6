// What the stores for Express have in common: a cache that evicts nothing, and a prefix for their keys.

import type { CacheOptions } from '../cache/options'
import { SharedCache } from '../cache/shared-cache'
import { checkText } from '../runtime/arguments'

/** The options of a cache, but `evict` is false by default. */
export interface PrefixedOptions extends Omit<CacheOptions, 'valueEncoding'> {
  /** Starts each key, so that several stores can share one cache. */
  prefix?: string
}

export function openPrefixed(
  name: string,
  { prefix, evict = false, ...options }: PrefixedOptions = {},
  usualPrefix: string,
): [SharedCache<string>, string] {
  const checked = checkText(prefix ?? usualPrefix, 'prefix')
  return [SharedCache.open(name, { ...options, evict, valueEncoding: 'utf8' }), checked]
}
