// A cache's options and reports. The native side holds the defaults and the finer bounds.

import type { Buffer } from 'node:buffer'

import {
  checkBoolean,
  checkOptions,
  type Checks,
  integerIn,
  oneOf,
  WAIT_CHECKS,
  type WaitOptions,
} from '../runtime/arguments'
import type { Bytes } from '../runtime/bytes'
import { native } from '../runtime/native'
import { invalidType, outOfRange } from '../runtime/errors'
import { type Key, toSoughtKey } from './keys'

/** How to open a cache. All but `valueEncoding` are the cache's, and change only when nobody else has it open. */
export interface CacheOptions {
  /** All its shared memory, the index too. From 1 MiB to 64 GiB. Default 256 MiB, or a quarter of what the system allows. */
  maxBytes?: number
  /** For entries that are given none. Default Infinity. */
  ttlMs?: number
  /** Default true. When false, only expired entries make room, and a write to a full cache is ERR_OUT_OF_MEMORY. */
  evict?: boolean
  /** Keep the cache after the last process leaves, until remove(). Default false. Any opener can turn this on. */
  persist?: boolean
  /** File mode, whatever the umask. Default 0o600. */
  mode?: number
  /** This opener's own. Default 'buffer'. 'v8' is the serialization of node:v8. */
  valueEncoding?: 'buffer' | 'utf8' | 'json' | 'v8'
}

/** What an adapter asks of its cache, besides its user's options. */
export interface AdapterDefaults {
  /** For a new cache only. Where another's cache evicts, the program is warned. */
  evict?: false
  persist?: true
}

/** For each call that writes an entry. */
export interface EntryOptions {
  /** On the monotonic clock. A fraction is rounded up. With 0 or less, the key is left absent. Default: the cache's own. */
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
export type Storable<V> = unknown extends V ? V : [V] extends [Buffer] ? Bytes : V

const { ENDLESS_TTL, USUAL_TTL } = native

/** A lifetime is often computed, as from a date or with jitter. */
export function checkTtl(value: unknown, name: string): number {
  if (typeof value !== 'number') throw invalidType(name, 'a number', value)
  if (value <= Number.MAX_SAFE_INTEGER || value === Infinity) return Math.max(0, Math.ceil(value))
  throw outOfRange(
    `${name} must be a number up to ${Number.MAX_SAFE_INTEGER}, or Infinity; received ${value}`,
  )
}

/** A default of 0 would keep nothing at all, where other caches take it to mean no end. */
function checkUsualTtl(value: unknown, name: string): number {
  const ttlMs = checkTtl(value, name)
  if (ttlMs === 0) throw outOfRange(`${name} must be more than 0, or Infinity; received ${value}`)
  return ttlMs
}

export const CACHE_CHECKS: Checks<CacheOptions> = {
  maxBytes: integerIn(0),
  ttlMs: checkUsualTtl,
  evict: checkBoolean,
  persist: checkBoolean,
  mode: integerIn(0),
  valueEncoding: oneOf('buffer', 'utf8', 'json', 'v8'),
}

const ENTRY_CHECKS: Checks<EntryOptions> = { ttlMs: checkTtl }
export const FETCH_CHECKS: Checks<EntryOptions & WaitOptions> = { ...ENTRY_CHECKS, ...WAIT_CHECKS }
export const PREFIX_CHECKS: Checks<{ prefix?: Key }> = { prefix: toSoughtKey }

/** The lifetime that the options ask for, as native calls take it. */
export function ttlIn(options: unknown, usual: number): number {
  return options === undefined ? usual : toNativeTtl(checkOptions(options, ENTRY_CHECKS).ttlMs, usual)
}

export function toNativeTtl(ttlMs: number | undefined, usual: number = USUAL_TTL): number {
  return ttlMs === Infinity ? ENDLESS_TTL : (ttlMs ?? usual)
}
