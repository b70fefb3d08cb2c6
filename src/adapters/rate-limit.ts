// A store for express-rate-limit.

import { createHash } from 'node:crypto'

import type { SharedCache } from '../cache/shared-cache'
import { openPrefixed, type PrefixedOptions } from './prefixed-cache'

/** A client's hits in its present window. */
export interface Hits {
  /** How many there are. */
  totalHits: number
  /** When the window ends. */
  resetTime: Date
}

/** A key may come from a request. A longer one is hashed, so that no client can take much memory, or cause an error. */
const MAX_PLAIN_KEY_LENGTH = 128

/** Counts each client's hits across all processes, in a window that starts with its first. */
export class RateLimitStore {
  /** Starts each key. Default 'rate-limit:'. Limiters that share a cache each need their own. */
  readonly prefix: string
  /** Tells the limiter that other processes see these keys. */
  readonly localKeys: boolean = false
  /** The cache behind the store. */
  readonly cache: SharedCache<string>
  #windowMs = 60_000

  constructor(name: string, options?: PrefixedOptions) {
    const [cache, prefix] = openPrefixed(name, options, 'rate-limit:')
    this.cache = cache
    this.prefix = prefix
  }

  /** The limiter calls this with its options. */
  init({ windowMs }: { windowMs: number }): void {
    this.#windowMs = Math.max(1, Math.ceil(windowMs))
  }

  /** Resolves with undefined if the client has no window. */
  async get(key: string): Promise<Hits | undefined> {
    const digits = this.cache.get(this.#keyOf(key))
    return digits === undefined ? undefined : this.#hitsOf(key, Number(digits))
  }

  /** Counts a hit. */
  async increment(key: string): Promise<Hits> {
    return this.#hitsOf(key, this.#add(key, 1))
  }

  /** Takes a hit back, unless its window has ended. */
  async decrement(key: string): Promise<void> {
    if (this.cache.has(this.#keyOf(key)) && this.#add(key, -1) < 0) this.#add(key, 1)
  }

  /** Ends a client's window. */
  async resetKey(key: string): Promise<void> {
    this.cache.delete(this.#keyOf(key))
  }

  /** Ends every client's window. */
  async resetAll(): Promise<void> {
    this.cache.clear({ prefix: this.prefix })
  }

  /** Closes the cache. */
  shutdown(): void {
    this.cache.close()
  }

  #add(key: string, by: number): number {
    return this.cache.increment(this.#keyOf(key), by, { ttlMs: this.#windowMs })
  }

  #hitsOf(key: string, totalHits: number): Hits {
    return { totalHits, resetTime: new Date(Date.now() + (this.cache.ttl(this.#keyOf(key)) ?? 0)) }
  }

  #keyOf(key: string): string {
    const text = String(key).toWellFormed()
    return (
      this.prefix +
      (text.length > MAX_PLAIN_KEY_LENGTH ? createHash('sha256').update(text).digest('base64') : text)
    )
  }
}
