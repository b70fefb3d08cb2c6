// A cache's options and reports. The native side holds the defaults and the finer bounds.

import type { Buffer } from 'node:buffer'

import {
  type Check,
  checkBoolean,
  checkOptions,
  type Checks,
  integerIn,
  oneOf,
  orInfinity,
  WAIT_CHECKS,
  type WaitOptions,
} from '../runtime/arguments'
import type { Bytes } from '../runtime/bytes'
import { native } from '../runtime/native'
import { type Key, toKey } from './keys'

/** How to open a cache. All but `valueEncoding` are fixed by its creator. */
export interface CacheOptions {
  /** All its shared memory, the index too. From 1 MiB to 64 GiB. Default 256 MiB, or a quarter of what the system allows. */
  maxBytes?: number
  /** For entries that are given none. Default Infinity. */
  ttlMs?: number
  /** Default true. When false, only expired entries make room, and a write to a full cache is ERR_OUT_OF_MEMORY. */
  evict?: boolean
  /** Keep the cache after the last process leaves, until remove(). Default false. */
  persist?: boolean
  /** File mode, whatever the umask. Default 0o600. */
  mode?: number
  /** This opener's own. Default 'buffer'. 'v8' is the serialization of node:v8. */
  valueEncoding?: 'buffer' | 'utf8' | 'json' | 'v8'
}

/** For each call that writes an entry. */
export interface EntryOptions {
  /** Exact to the millisecond, on the monotonic clock. Default: the cache's own. */
  ttlMs?: number
}

/** What SharedCache.stats() gives. It counts for all processes together, since the cache was created. */
export interface CacheStats {
  /** The keys, of which some may have expired. */
  entries: number
  /** The memory that the entries take, with their headers. */
  bytes: number
  /** Reads that found a value. */
  hits: number
  /** Reads that found none. */
  misses: number
  /** Live entries that had to make room. */
  evictions: number
  /** Expired entries that have been removed or replaced. */
  expirations: number
}

/** What a cache takes as a value. Under the encoding 'buffer', that is any bytes. */
export type Storable<V> = [V] extends [Buffer] ? Bytes : V

const { ENDLESS_TTL, USUAL_TTL } = native

export const checkTtl: Check<number> = orInfinity(integerIn(1))

export const CACHE_CHECKS: Checks<CacheOptions> = {
  maxBytes: integerIn(0),
  ttlMs: checkTtl,
  evict: checkBoolean,
  persist: checkBoolean,
  mode: integerIn(0),
  valueEncoding: oneOf('buffer', 'utf8', 'json', 'v8'),
}

const ENTRY_CHECKS: Checks<EntryOptions> = { ttlMs: checkTtl }
export const FETCH_CHECKS: Checks<EntryOptions & WaitOptions> = { ...ENTRY_CHECKS, ...WAIT_CHECKS }
export const PREFIX_CHECKS: Checks<{ prefix?: Key }> = { prefix: toKey }

/** The lifetime that the options ask for, as native calls take it. */
export function ttlIn(options: unknown): number {
  return options === undefined ? USUAL_TTL : toNativeTtl(checkOptions(options, ENTRY_CHECKS).ttlMs)
}

export function toNativeTtl(ttlMs: number | undefined): number {
  return ttlMs === Infinity ? ENDLESS_TTL : (ttlMs ?? USUAL_TTL)
}
