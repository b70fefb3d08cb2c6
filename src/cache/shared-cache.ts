// A cache, counters and locks for all the processes of a machine.

import { Buffer } from 'node:buffer'

import {
  checkFunction,
  checkName,
  checkOptions,
  checkText,
  checkWaitOptions,
  integerIn,
  WAIT_CHECKS,
  type WaitOptions,
} from '../runtime/arguments'
import { toBytes } from '../runtime/bytes'
import type { Encoding } from '../runtime/encodings'
import { BytekeelError } from '../runtime/errors'
import { native } from '../runtime/native'
import { copyOf, readValue, type ValueSource } from '../runtime/slab'
import { encodingFor, isSameInV8 } from './encodings'
import { hot } from './hot-calls'
import { type Key, toKey } from './keys'
import { Locks, type Release } from './locks'
import { CacheOpener } from './opener'
import {
  CACHE_CHECKS,
  type CacheOptions,
  type CacheStats,
  checkTtl,
  type EntryOptions,
  FETCH_CHECKS,
  PREFIX_CHECKS,
  type Storable,
  toNativeTtl,
  ttlIn,
} from './options'

/** A lock that tryLock() has taken. */
export interface HeldLock extends Disposable {
  /** Lets go. A second call does nothing. */
  release(): void
}

const { ENDLESS_TTL } = native
const checkStep = integerIn(Number.MIN_SAFE_INTEGER)

/**
 * Each call on one key is atomic across all processes, and none but fetch() and lock() waits for another process. Keys
 * have up to 4,096 bytes, and values up to an eighth of maxBytes.
 */
export class SharedCache<V = Buffer> implements Disposable {
  /** The name that it was opened by. */
  readonly name: string
  /** The options in force. */
  readonly options: Readonly<Required<CacheOptions>>
  readonly #opener: CacheOpener
  readonly #source: ValueSource
  readonly #encoding: Encoding
  readonly #locks: Locks

  private constructor(name: string, options: CacheOptions) {
    const { valueEncoding = 'buffer' } = options
    const opener = new CacheOpener(name, options)
    this.name = name
    this.options = Object.freeze({ ...opener.settings, valueEncoding })
    this.#opener = opener
    this.#source = { id: opener.id, opener }
    this.#encoding = encodingFor(valueEncoding, Math.floor(opener.settings.maxBytes / 8))
    this.#locks = new Locks(opener)
  }

  /** Attaches, or creates. Any number of processes may race. Settings that cannot be honoured get a warning. */
  static open(name: string, options?: CacheOptions & { valueEncoding?: 'buffer' }): SharedCache<Buffer>
  static open(name: string, options: CacheOptions & { valueEncoding: 'utf8' }): SharedCache<string>
  static open<V = unknown>(name: string, options?: CacheOptions): SharedCache<V>
  static open<V>(name: string, options?: CacheOptions): SharedCache<V> {
    return new SharedCache(checkName(name), checkOptions(options, CACHE_CHECKS))
  }

  /** Removes a cache that nobody has open, or throws ERR_LOCKED. Returns false if there is none. */
  static remove(name: string): boolean {
    return native.removeCache(checkName(name))
  }

  /** The number of keys. It may count entries that have expired and are not yet swept. */
  get size(): number {
    return native.cacheSize(this.#opener.id)
  }

  /** The last value written, or undefined: never an older one, nor a mixture. */
  get(key: Key): V | undefined {
    this.#opener.checkOpen()
    const bytes = readValue(this.#source, toKey(key, 'key'), hot.get)
    return bytes ? (this.#encoding.decode(bytes, 'value') as V) : undefined
  }

  /** Whether the key is present. This counts as neither a hit nor a use. */
  has(key: Key): boolean {
    return hot.ttl(this.#opener.id, toKey(key, 'key')) >= 0
  }

  /** Writes the value, with a new lifetime. Where it throws, the key keeps the value that it had. */
  set(key: Key, value: Storable<V>, options?: EntryOptions): void {
    const ttl = ttlIn(options)
    const bytes = this.#encoding.encode(value)
    this.#opener.afterWrite(hot.set(this.#opener.id, toKey(key, 'key'), bytes, ttl))
  }

  /** Writes only where the key is absent. Of any number of racers, one gets true. */
  add(key: Key, value: Storable<V>, options?: EntryOptions): boolean {
    return this.compareAndSet(key, undefined, value, options)
  }

  /** Writes only where the key holds the expected value. It compares encoded bytes, or values under 'v8'; undefined means absent. */
  compareAndSet(
    key: Key,
    expected: Storable<V> | undefined,
    value: Storable<V>,
    options?: EntryOptions,
  ): boolean {
    const ttl = ttlIn(options)
    const old = expected === undefined ? null : this.#encoding.encode(expected)
    const bytes = this.#encoding.encode(value)
    for (let held: Key | null = old; ;) {
      if (this.#opener.afterWrite(hot.setIf(this.#opener.id, toKey(key, 'key'), bytes, ttl, held)) === 1)
        return true
      if (old === null || this.options.valueEncoding !== 'v8') return false
      const current = readValue(this.#source, toKey(key, 'key'), hot.get)
      if (!current || !isSameInV8(current, Buffer.from(old))) return false
      held = current
    }
  }

  /** Returns false if the key was absent. */
  delete(key: Key): boolean {
    return hot.delete(this.#opener.id, toKey(key, 'key')) === 1
  }

  /**
   * Adds a safe integer, and returns the sum. An absent key starts from 0, and only then takes the TTL. get() gives a
   * counter as a number under 'json' and 'v8', and otherwise as its decimal digits. A key that holds anything but a
   * counter is ERR_ENCODING.
   */
  increment(key: Key, by: number = 1, options?: EntryOptions): number {
    const ttl = ttlIn(options)
    return this.#opener.afterWrite(
      hot.increment(this.#opener.id, toKey(key, 'key'), checkStep(by, 'by'), ttl),
    )
  }

  /** The milliseconds left; Infinity; or undefined if the key is absent. */
  ttl(key: Key): number | undefined {
    const left = hot.ttl(this.#opener.id, toKey(key, 'key'))
    return left < 0 ? undefined : left === ENDLESS_TTL ? Infinity : left
  }

  /** Gives an entry a new lifetime, from now. Returns false if the key is absent. */
  touch(key: Key, ttlMs: number): boolean {
    return hot.touch(this.#opener.id, toKey(key, 'key'), toNativeTtl(checkTtl(ttlMs, 'ttlMs'))) === 1
  }

  /** The keys, as UTF-8, in no order. No key comes twice, and none is missed that was there throughout. */
  keys(options?: { prefix?: Key }): IterableIterator<string> {
    const prefix = prefixIn(options)
    return keysOf(this.#opener, prefix, this.#opener.id)
  }

  /** Deletes the keys one by one. Locks are left alone. */
  clear(options?: { prefix?: Key }): void {
    const prefix = prefixIn(options)
    native.clearCache(this.#opener.id, prefix)
  }

  /**
   * The value or, on a miss, what `load` gives. One caller on the machine loads, and the others wait for it. If that one
   * throws or dies, the next takes over. A loaded undefined, or a value too large, is returned and not stored.
   */
  fetch(
    key: Key,
    load: () => Storable<V> | Promise<Storable<V>>,
    options?: EntryOptions & WaitOptions,
  ): Promise<V>
  fetch(
    key: Key,
    load: () => Storable<V> | undefined | Promise<Storable<V> | undefined>,
    options?: EntryOptions & WaitOptions,
  ): Promise<V | undefined>
  async fetch(key: Key, load: () => unknown, options?: EntryOptions & WaitOptions): Promise<V | undefined> {
    checkFunction(load, 'load')
    const { ttlMs, ...wait } = checkWaitOptions(options, FETCH_CHECKS)
    const name = typeof key === 'string' ? key : Buffer.from(toKey(key, 'key'))
    for (;;) {
      const value = this.get(name)
      if (value !== undefined) return value
      const release = await this.#locks.take(
        { isLoad: true, name, isMoot: (): boolean => this.has(name) },
        wait,
      )
      try {
        if (release !== undefined && !this.has(name))
          return this.#store(name, await load(), toNativeTtl(ttlMs))
      } finally {
        release?.()
      }
    }
  }

  /** Runs `work` while no other caller on the machine holds this name. A holder that dies lets go at once. */
  async lock<T>(name: string, work: () => T | Promise<T>, options?: WaitOptions): Promise<T> {
    checkFunction(work, 'work')
    const wait = checkWaitOptions(options, WAIT_CHECKS)
    const release = await this.#locks.take(
      { isLoad: false, name: toKey(checkText(name, 'name'), 'name') },
      wait,
    )
    try {
      // The cache may have been closed since the lock was granted, which has let go of it.
      this.#opener.checkOpen()
      return await this.#locks.keepDuring(release, work)
    } finally {
      release?.()
    }
  }

  /** Takes the lock, or returns undefined if it is held. Kept for a process's life, it elects a leader. */
  tryLock(name: string): HeldLock | undefined {
    const wanted = { isLoad: false, name: toKey(checkText(name, 'name'), 'name') }
    this.#opener.checkOpen()
    const release: Release | undefined = this.#locks.tryTake(wanted)
    return release && { release, [Symbol.dispose]: release }
  }

  /** For all processes together. */
  stats(): CacheStats {
    return native.cacheStats(this.#opener.id)
  }

  /**
   * Rejects this opener's waiting calls, and lets go of its locks: of those under which work is running, once that has
   * ended. The last to leave removes a cache that does not persist.
   */
  close(): void {
    this.#locks.close()
  }

  /** The same as close(). */
  [Symbol.dispose](): void {
    this.close()
  }

  /** A write or a delete during the load is newer, and stands. Returns the loaded one as get() would give it. */
  #store(key: Key, loaded: unknown, ttl: number): V | undefined {
    if (loaded === undefined) return undefined
    const { valueEncoding } = this.options
    const encoding = encodingFor(valueEncoding, Infinity)
    const bytes = encoding.encode(loaded)
    try {
      this.#opener.afterWrite(hot.setLoaded(this.#opener.id, toKey(key, 'key'), bytes, ttl))
    } catch (error) {
      if (!(error instanceof BytekeelError && error.code === 'ERR_DATA_TOO_LARGE')) throw error
    }
    return (
      valueEncoding === 'buffer' && !Buffer.isBuffer(loaded)
        ? copyOf(toBytes(bytes), this.#opener.subject)
        : loaded
    ) as V
  }
}

function prefixIn(options: unknown): Buffer {
  return Buffer.from(checkOptions(options, PREFIX_CHECKS).prefix ?? '')
}

function* keysOf(opener: CacheOpener, prefix: Buffer, id: number): Generator<string, void> {
  for (let from: number | undefined = 0; from !== undefined;) {
    const { keys, next }: { keys: string[]; next?: number } = native.cacheKeys(id, prefix, from)
    for (const key of keys) {
      opener.checkOpen()
      yield key
    }
    from = next
  }
}
