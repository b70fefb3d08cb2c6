// A store for Keyv, and so for cache-manager.

import { EventEmitter } from 'node:events'

import type { CacheOptions, EntryOptions } from '../cache/options'
import type { SharedCache } from '../cache/shared-cache'
import { TimeSlice } from '../runtime/time-slice'
import { AdapterCache } from './prefixed-cache'

interface Entry {
  key: string
  value: unknown
  ttl?: number
}

/** The store contract of Keyv 5 and 6, on a shared cache. Each namespace has keys of its own. */
export class KeyvBytekeel extends EventEmitter {
  /** Keyv reads this. */
  readonly opts: { dialect: string; url: string }
  /** Keyv sets this. */
  namespace: string | undefined
  /** The cache behind the store. */
  readonly cache: SharedCache<unknown>
  readonly #shared: AdapterCache<unknown>
  #isInKeyv6 = false

  /**
   * `ttlMs` is this store's own. `valueEncoding` is 'utf8' by default, which suits Keyv's own serialization. Without
   * that, use 'v8'.
   */
  constructor(name: string, options?: CacheOptions) {
    super()
    this.#shared = new AdapterCache(name, { ...options, valueEncoding: options?.valueEncoding ?? 'utf8' }, {})
    this.cache = this.#shared.cache
    // Keyv 5 offers an iterator only if the URL mentions a database that it knows.
    this.opts = { dialect: 'bytekeel', url: `bytekeel:${name}#iterates-like-redis` }
  }

  /**
   * Keyv 6 reads this as it takes the store, and Keyv 5 never does. Nothing else tells them apart, and one program
   * may have both. With none declared, both give a lifetime rather than a date.
   */
  get capabilities(): undefined {
    this.#isInKeyv6 = true
    return undefined
  }

  /** The stored value, or undefined. */
  async get<Value>(key: string): Promise<Value | undefined> {
    return this.#inOrder(
      (prefix: string): Value | undefined => this.cache.get(prefix + key) as Value | undefined,
    )
  }

  /** The same for each key. */
  async getMany<Value>(keys: string[]): Promise<(Value | undefined)[]> {
    return this.#inOrder(
      (prefix: string): (Value | undefined)[] =>
        this.cache.getMany(keys.map((key: string): string => prefix + key)) as (Value | undefined)[],
    )
  }

  /** Whether the key is present. */
  async has(key: string): Promise<boolean> {
    return this.#inOrder((prefix: string): boolean => this.cache.has(prefix + key))
  }

  /** The same for each key. */
  async hasMany(keys: string[]): Promise<boolean[]> {
    return this.#inOrder((prefix: string): boolean[] =>
      keys.map((key: string): boolean => this.cache.has(prefix + key)),
    )
  }

  /** Without a lifetime, or with 0, the entry gets the store's own. Where this rejects, the old value is gone too. */
  async set(key: string, value: unknown, ttl?: number): Promise<boolean> {
    await this.#inOrder((prefix: string): void =>
      this.#shared.replace(prefix + key, (): void => this.cache.set(prefix + key, value, optionsOf(ttl))),
    )
    return true
  }

  /** The same for each entry. One that fails is false, and an 'error' event. Keyv 6 gives its namespace only to a store that has this. */
  setMany(entries: Entry[]): Promise<boolean[]>
  /** Keyv 5 declares no result, though it hands this one to its caller. */
  setMany(entries: Entry[]): Promise<void>
  async setMany(entries: Entry[]): Promise<boolean[] | void> {
    const setAll = (prefix: string): void =>
      this.cache.setMany(
        entries.map(({ key, value, ttl }: Entry): [string, unknown, EntryOptions?] => [
          prefix + key,
          value,
          optionsOf(ttl),
        ]),
      )
    try {
      await this.#inOrder(setAll)
      return entries.map((): boolean => true)
    } catch {
      // Each on its own, to find out which fail.
      const outcomes = await Promise.allSettled(
        entries.map(({ key, value, ttl }: Entry): Promise<boolean> => this.set(key, value, ttl)),
      )
      return outcomes.map((outcome: PromiseSettledResult<boolean>): boolean => {
        if (outcome.status === 'rejected') this.emit('error', outcome.reason)
        return outcome.status === 'fulfilled'
      })
    }
  }

  /** Resolves with false if the key was absent. */
  async delete(key: string): Promise<boolean> {
    return this.#inOrder((prefix: string): boolean => this.cache.delete(prefix + key))
  }

  /** Resolves with whether all the keys were present. */
  deleteMany(keys: string[]): Promise<boolean>
  /** For Keyv 6, resolves with whether each was. */
  deleteMany(keys: string[]): Promise<boolean[]>
  async deleteMany(keys: string[]): Promise<boolean | boolean[]> {
    const werePresent = await this.#inOrder((prefix: string): boolean[] =>
      keys.map((key: string): boolean => this.cache.delete(prefix + key)),
    )
    return this.#isInKeyv6 ? werePresent : werePresent.every(Boolean)
  }

  /** Deletes the keys of this namespace. */
  async clear(): Promise<void> {
    await this.#shared.clear(this.#prefix)
  }

  /** The keys and values of this namespace. */
  async *iterator<Value>(): AsyncGenerator<[string, Awaited<Value>], void> {
    const [prefix, slice] = [await this.#inOrder(String), new TimeSlice()]
    for (const keys of this.#shared.keyBatches(prefix)) {
      // One by one, since the caller may take long over each, and must get no value that has been replaced meanwhile.
      for (const key of keys) {
        const value = this.cache.get(key)
        if (value !== undefined) yield [key.slice(prefix.length), value as Awaited<Value>]
      }
      if (slice.isOver) await slice.renew()
    }
  }

  /** Closes the cache. */
  async disconnect(): Promise<void> {
    this.#shared.close()
  }

  #inOrder<T>(work: (prefix: string) => T): T | Promise<Awaited<T>> {
    const prefix = this.#prefix
    return this.#shared.inOrder((): T => work(prefix))
  }

  get #prefix(): string {
    return `keyv:${encodeURIComponent(this.namespace ?? '')}:`
  }
}

function optionsOf(ttl: number | undefined): EntryOptions | undefined {
  return ttl ? { ttlMs: ttl } : undefined
}
