// A store for Keyv, and so for cache-manager.

import { EventEmitter } from 'node:events'

import type { CacheOptions, EntryOptions } from '../cache/options'
import { SharedCache } from '../cache/shared-cache'

/** Keyv's store contract, on a shared cache. Each namespace has keys of its own. */
export class KeyvBytekeel extends EventEmitter {
  /** Keyv reads this. */
  readonly opts: { dialect: string; url: string }
  /** Keyv sets this. */
  namespace: string | undefined
  /** The cache behind the store. */
  readonly cache: SharedCache<unknown>

  /** `valueEncoding` is 'utf8' by default, which suits Keyv's own serialization. Without that, use 'v8'. */
  constructor(name: string, options?: CacheOptions) {
    super()
    this.cache = SharedCache.open(name, { ...options, valueEncoding: options?.valueEncoding ?? 'utf8' })
    // Keyv 5 offers an iterator only if the URL mentions a database that it knows.
    this.opts = { dialect: 'bytekeel', url: `bytekeel:${name}#iterates-like-redis` }
  }

  /** The stored value, or undefined. */
  async get<Value>(key: string): Promise<Value | undefined> {
    return this.cache.get(this.#prefix + key) as Value | undefined
  }

  /** The same for each key. */
  async getMany<Value>(keys: string[]): Promise<(Value | undefined)[]> {
    return keys.map(
      (key: string): Value | undefined => this.cache.get(this.#prefix + key) as Value | undefined,
    )
  }

  /** Whether the key is present. */
  async has(key: string): Promise<boolean> {
    return this.cache.has(this.#prefix + key)
  }

  /** The same for each key. */
  async hasMany(keys: string[]): Promise<boolean[]> {
    return keys.map((key: string): boolean => this.cache.has(this.#prefix + key))
  }

  /** Without a lifetime, or with 0, the entry gets the cache's own. */
  async set(key: string, value: unknown, ttl?: number): Promise<boolean> {
    const options: EntryOptions | undefined = ttl ? { ttlMs: Math.ceil(ttl) } : undefined
    if (ttl !== undefined && ttl < 0) this.cache.delete(this.#prefix + key)
    else this.cache.set(this.#prefix + key, value, options)
    return true
  }

  /** Resolves with false if the key was absent. */
  async delete(key: string): Promise<boolean> {
    return this.cache.delete(this.#prefix + key)
  }

  /** Resolves with whether all the keys were present. */
  async deleteMany(keys: string[]): Promise<boolean> {
    return keys.filter((key: string): boolean => !this.cache.delete(this.#prefix + key)).length === 0
  }

  /** Deletes the keys of this namespace. */
  async clear(): Promise<void> {
    this.cache.clear({ prefix: this.#prefix })
  }

  /** The keys and values of this namespace. */
  async *iterator<Value>(): AsyncGenerator<[string, Awaited<Value>], void> {
    const prefix = this.#prefix
    for (const key of this.cache.keys({ prefix })) {
      const value = this.cache.get(key)
      if (value !== undefined) yield [key.slice(prefix.length), value as Awaited<Value>]
    }
  }

  /** Closes the cache. */
  async disconnect(): Promise<void> {
    this.cache.close()
  }

  get #prefix(): string {
    return `keyv:${encodeURIComponent(this.namespace ?? '')}:`
  }
}
