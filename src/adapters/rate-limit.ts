// A store for express-rate-limit.

import { createHash } from 'node:crypto'
import { performance } from 'node:perf_hooks'

import type { SharedCache } from '../cache/shared-cache'
import { checkText } from '../runtime/arguments'
import { BytekeelError } from '../runtime/errors'
import { warnOnce } from '../runtime/warnings'
import { type Count, LocalCounts } from './local-counts'
import { AdapterCache, type PrefixedOptions } from './prefixed-cache'

/** A client's hits in its present window. */
export interface Hits {
  /** How many there are. */
  totalHits: number
  /** When the window ends. */
  resetTime: Date
}

/** A key may come from a request. A longer one is hashed, so that no client can take much memory, or cause an error. */
const MAX_PLAIN_KEY_LENGTH = 128
const USUAL_PREFIX = 'rate-limit:'

/** For each cache, the latest store of this thread that a limiter has taken, and that was given no prefix. */
const unprefixedStores = new Map<string, RateLimitStore>()

/** Counts each client's hits across all processes, in a window that starts with its first. */
export class RateLimitStore {
  /** Starts each key. Default 'rate-limit:'. Limiters that share a cache each need their own. */
  readonly prefix: string
  /** Tells the limiter that other processes see these keys. */
  readonly localKeys: boolean = false
  /** The cache behind the store. */
  readonly cache: SharedCache<string>
  readonly #shared: AdapterCache<string>
  readonly #hasOwnPrefix: boolean
  readonly #local = new LocalCounts()
  #windowMs = 60_000

  constructor(name: string, { prefix, ...options }: PrefixedOptions = {}) {
    this.prefix = checkText(prefix ?? USUAL_PREFIX, 'prefix')
    this.#hasOwnPrefix = prefix !== undefined
    this.#shared = new AdapterCache(name, { ...options, valueEncoding: 'utf8' }, { evict: false })
    this.cache = this.#shared.cache
    // The limiter takes stores of one class name and prefix to share their counts. Those on two caches do not.
    const kind = Object.defineProperty(new.target.bind(null), 'name', {
      value: `${new.target.name}(${name})`,
    })
    Object.defineProperty(this, 'constructor', { value: kind, writable: true, configurable: true })
  }

  /** The limiter calls this with its options. */
  init({ windowMs }: { windowMs: number }): void {
    this.#windowMs = Math.max(1, Math.ceil(windowMs))
    if (this.#hasOwnPrefix) return
    if ((unprefixedStores.get(this.cache.name) ?? this) !== this) this.#warnOfSharing('another limiter')
    unprefixedStores.set(this.cache.name, this)
  }

  /** Resolves with undefined if the client has no window. */
  async get(client: string): Promise<Hits | undefined> {
    const key = this.#keyOf(client)
    const [local, digits] = [this.#local.get(key), this.cache.get(key)]
    if (local !== undefined) return hitsOf(local)
    return digits === undefined ? undefined : this.#hitsOf(key, Number(digits))
  }

  /** Counts a hit. If the cache has no room for a new client, this thread counts it alone, with a warning. */
  async increment(client: string): Promise<Hits> {
    return this.#shared.inOrder((): Hits => this.#count(this.#keyOf(client)))
  }

  /** Takes a hit back, unless its window has ended. */
  async decrement(client: string): Promise<void> {
    const key = this.#keyOf(client)
    const local = this.#local.get(key)
    if (local !== undefined) local.totalHits = Math.max(0, local.totalHits - 1)
    else if (this.cache.has(key) && this.#add(key, -1) < 0) this.#add(key, 1)
  }

  /** Ends a client's window. */
  async resetKey(client: string): Promise<void> {
    const key = this.#keyOf(client)
    this.#local.delete(key)
    this.cache.delete(key)
  }

  /** Ends every client's window. */
  async resetAll(): Promise<void> {
    this.#local.clear()
    await this.#shared.clear(this.prefix)
  }

  /** Closes the cache. */
  shutdown(): void {
    if (unprefixedStores.get(this.cache.name) === this) unprefixedStores.delete(this.cache.name)
    this.#local.clear()
    this.#shared.close()
  }

  #count(key: string): Hits {
    let local = this.#local.get(key)
    try {
      if (local === undefined) return this.#hitsOf(key, this.#add(key, 1))
    } catch (error) {
      if (!(error instanceof BytekeelError && error.code === 'ERR_OUT_OF_MEMORY')) throw error
      const message = `a rate limit counts new clients in each process alone, so they get more requests. ${error.message}`
      warnOnce({ code: 'BYTEKEEL_LIMIT_PER_PROCESS', message })
      local = this.#local.open(key, this.#windowMs)
      local.totalHits = Number(this.cache.get(key) ?? 0)
    }
    local.totalHits++
    return hitsOf(local)
  }

  #add(key: string, by: number): number {
    return this.cache.increment(key, by, { ttlMs: this.#windowMs })
  }

  #hitsOf(key: string, totalHits: number): Hits {
    let leftMs = this.cache.ttl(key) ?? 0
    // A count that was set by hand may have no end.
    if (leftMs === Infinity) this.cache.touch(key, (leftMs = this.#windowMs))
    if (leftMs > this.#windowMs && !this.#hasOwnPrefix)
      this.#warnOfSharing('a limiter that has a longer window')
    return { totalHits, resetTime: new Date(Date.now() + leftMs) }
  }

  #warnOfSharing(other: string): void {
    const message =
      `cache ${JSON.stringify(this.cache.name)}: a limiter shares its counts with ${other}, so requests to either use up ` +
      'both limits; give each RateLimitStore a prefix of its own, or give both the same prefix if that is meant'
    warnOnce({ code: 'BYTEKEEL_LIMITS_COLLIDE', message })
  }

  #keyOf(client: string): string {
    const text = String(client).toWellFormed()
    return (
      this.prefix +
      (text.length > MAX_PLAIN_KEY_LENGTH ? createHash('sha256').update(text).digest('base64') : text)
    )
  }
}

function hitsOf({ totalHits, endsAt }: Count): Hits {
  return { totalHits, resetTime: new Date(Date.now() + endsAt - performance.now()) }
}
