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
import { BytekeelError, invalidType, invalidValue } from '../runtime/errors'
import { native } from '../runtime/native'
import { copyOf, readValue, type ValueSource } from '../runtime/slab'
import type {
  IfNoBuffer,
  JsonIfWrongFor,
  Utf8IfWrongFor,
  V8IfWrongFor,
  WrongEncoding,
} from '../runtime/value-types'
import { readMany, type Writes, writeMany } from './batches'
import { encodingFor, isSameInV8 } from '../runtime/value-encodings'
import { hot } from './hot-calls'
import { type Key, MAX_KEY_SIZE, toKey, toSoughtKey } from './keys'
import type { Load } from './loads'
import { CacheOpener } from './opener'
import {
  type AdapterDefaults,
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
import { clearingSteps, keyBatches } from './scans'

/** A lock that tryLock() has taken. */
export interface HeldLock extends Disposable {
  /** Lets go. A second call does nothing. */
  release(): void
}

const { ENDLESS_TTL } = native
/** For a key that is too long to be stored, which nobody need wait for. */
const UNSTORED_LOAD: Load = { number: 0, end: (): void => {} }
const checkStep = integerIn(Number.MIN_SAFE_INTEGER)

/**
 * Each call on one key is atomic across all processes, and none but fetch() and lock() waits for another process. Keys
 * have up to 4,096 bytes, and values up to an eighth of maxBytes. A longer key is never present.
 */
export class SharedCache<V = Buffer> implements Disposable {
  /** The name that it was opened by. */
  readonly name: string
  /** The options in force. */
  readonly options: Readonly<Required<CacheOptions>>
  readonly #opener: CacheOpener
  readonly #source: ValueSource
  readonly #encoding: Encoding
  /** The lifetime of entries that are given none, as native calls take it. */
  readonly #usualTtl: number

  private constructor(opener: CacheOpener, name: string, options: CacheOptions) {
    if (!(opener instanceof CacheOpener)) throw invalidValue('use SharedCache.open, not new')
    const { ttlMs, valueEncoding = 'buffer' } = options
    this.name = name
    this.options = Object.freeze({ ...opener.settings, ttlMs: ttlMs ?? opener.settings.ttlMs, valueEncoding })
    this.#opener = opener
    this.#source = { id: opener.id, opener }
    this.#encoding = encodingFor(
      'cache',
      valueEncoding,
      Math.min(Math.floor(opener.settings.maxBytes / 8), 2 ** 31 - 1),
    )
    this.#usualTtl = toNativeTtl(ttlMs)
  }

  /**
   * Attaches, or creates. Any number of processes may race. Options that differ from the cache's take effect if nobody
   * else has it open, and otherwise get a warning.
   */
  static open<V extends Uint8Array = Buffer>(
    name: string,
    options?: CacheOptions & { valueEncoding?: 'buffer' },
  ): SharedCache<V>
  static open<V extends string = string>(
    name: string,
    options: CacheOptions & { valueEncoding: 'utf8' },
  ): SharedCache<V>
  static open<V>(
    name: string,
    options: CacheOptions & { valueEncoding?: 'buffer' } & IfNoBuffer<V>,
  ): WrongEncoding<"give valueEncoding 'utf8', 'json' or 'v8' for values that are not Buffers">
  static open<V>(
    name: string,
    options: CacheOptions & { valueEncoding: Utf8IfWrongFor<V> | JsonIfWrongFor<V> | V8IfWrongFor<V> },
  ): WrongEncoding<'this valueEncoding cannot carry this type'>
  static open<V = unknown>(name: string, options: CacheOptions | undefined): SharedCache<V>
  static open(name: string, options?: CacheOptions): SharedCache<unknown> | WrongEncoding<string> {
    const checked = checkOptions(options, CACHE_CHECKS)
    return new SharedCache(new CacheOpener(checkName(name), checked, {}), name, {
      valueEncoding: checked.valueEncoding,
    })
  }

  /** @internal An adapter's `ttlMs` is its own, and no setting of the cache, which others may share. */
  static openForAdapter<V>(
    name: string,
    options: CacheOptions,
    defaults: AdapterDefaults,
  ): [SharedCache<V>, CacheOpener] {
    const { ttlMs, ...shared } = checkOptions(options, CACHE_CHECKS)
    const opener = new CacheOpener(checkName(name), shared, defaults)
    return [new SharedCache(opener, name, { ttlMs, valueEncoding: shared.valueEncoding }), opener]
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
    const bytes = readValue(this.#source, toSoughtKey(key), hot.get)
    return bytes ? (this.#encoding.decode(bytes, 'value') as V) : undefined
  }

  /** As get() for each, and faster. The keys are not read at one instant. */
  getMany(keys: readonly Key[]): (V | undefined)[] {
    const plain = [...checkArray(keys, 'keys')]
    this.#opener.checkOpen()
    const values: unknown[] = readMany(this.#opener, plain)
    if (this.options.valueEncoding === 'buffer') return values as (V | undefined)[]
    return values.map((bytes: unknown): V | undefined =>
      bytes ? (this.#encoding.decode(bytes as Buffer, 'value') as V) : undefined,
    )
  }

  /** Whether the key is present. This counts as neither a hit nor a use. */
  has(key: Key): boolean {
    return hot.ttl(this.#opener.id, toSoughtKey(key)) !== -1
  }

  /** Writes the value, with a new lifetime. Where it throws, the key keeps the value that it had. */
  set(key: Key, value: Storable<V>, options?: EntryOptions): void {
    const ttl = ttlIn(options, this.#usualTtl)
    const bytes = this.#encoding.encode(value)
    this.#opener.afterWrite(hot.set(this.#opener.id, toKey(key), bytes, ttl))
  }

  /**
   * As set() for each, in order, and faster. A wrong argument fails it before anything is stored. Where a cache that may
   * not evict runs out of room, the earlier entries stay.
   */
  setMany(entries: readonly (readonly [Key, Storable<V>, EntryOptions?])[]): void {
    const { length } = checkArray(entries, 'entries')
    const writes: Writes = { keys: Array(length), values: Array(length), ttls: Array(length) }
    for (let index = 0; index < length; index++) {
      const parts = checkArray(entries[index], 'each entry')
      writes.keys[index] = toKey(parts[0])
      writes.values[index] = this.#encoding.encode(parts[1])
      writes.ttls[index] = parts.length > 2 ? ttlIn(parts[2], this.#usualTtl) : this.#usualTtl
    }
    this.#opener.checkOpen()
    writeMany(this.#opener, writes)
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
    const ttl = ttlIn(options, this.#usualTtl)
    const old = expected === undefined ? null : this.#encoding.encode(expected)
    const bytes = this.#encoding.encode(value)
    for (let held: Key | null = old; ;) {
      if (this.#opener.afterWrite(hot.setIf(this.#opener.id, toKey(key), bytes, ttl, held)) === 1) return true
      if (old === null || this.options.valueEncoding !== 'v8') return false
      const current = readValue(this.#source, toKey(key), hot.get)
      if (!current || !isSameInV8(current, Buffer.from(old))) return false
      held = current
    }
  }

  /** Returns false if the key was absent. */
  delete(key: Key): boolean {
    return hot.delete(this.#opener.id, toSoughtKey(key)) === 1
  }

  /**
   * Adds a safe integer, and returns the sum. An absent key starts from 0, and only then takes the TTL. get() gives a
   * counter as a number under 'json' and 'v8', and otherwise as its decimal digits. A whole number that was set
   * in that form counts on. Any other value is ERR_ENCODING.
   */
  increment(key: Key, by: number = 1, options?: EntryOptions): number {
    const ttl = ttlIn(options, this.#usualTtl)
    return this.#opener.afterWrite(hot.increment(this.#opener.id, toKey(key), checkStep(by, 'by'), ttl))
  }

  /** The milliseconds left; Infinity; or undefined if the key is absent. */
  ttl(key: Key): number | undefined {
    const left = hot.ttl(this.#opener.id, toSoughtKey(key))
    return left === ENDLESS_TTL ? Infinity : left < 0 ? undefined : left
  }

  /** Gives an entry a new lifetime, from now. With 0 or less, it ends. Returns false if the key is absent. */
  touch(key: Key, ttlMs: number): boolean {
    return hot.touch(this.#opener.id, toSoughtKey(key), toNativeTtl(checkTtl(ttlMs, 'ttlMs'))) === 1
  }

  /** The keys, as UTF-8, in no order. No key comes twice, and none is missed that was there throughout. */
  keys(options?: { prefix?: Key }): IterableIterator<string> {
    const prefix = prefixIn(options)
    this.#opener.checkOpen()
    return keysOf(this.#opener, prefix)
  }

  /** Deletes the keys one by one. Locks are left alone. */
  clear(options?: { prefix?: Key }): void {
    Array.from(clearingSteps(this.#opener, prefixIn(options)))
  }

  /**
   * The value or, on a miss, what `load` gives. One caller on the machine loads, and the others wait for it. If that one
   * throws, finds nothing or dies, the next takes over, and those of its thread that were waiting share its outcome.
   * A loaded undefined, or a key or value too large, is returned and not stored.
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
    const [name, ttl] = [Buffer.from(toSoughtKey(key)), toNativeTtl(ttlMs, this.#usualTtl)]
    for (;;) {
      const value = this.get(name)
      if (value !== undefined) return value
      const outcome =
        name.length > MAX_KEY_SIZE
          ? UNSTORED_LOAD
          : await this.#opener.member.loads.wait(this.#opener, name, wait)
      if (outcome === undefined) continue
      if ('error' in outcome) throw outcome.error
      if ('bytes' in outcome) return this.#answer(name, outcome.bytes)
      try {
        if (!this.has(name)) return this.#store(name, await load(), ttl, outcome)
      } catch (error) {
        // A load that failed for its own caller's reasons says nothing to the others.
        if (this.#opener.isOpen && !wait.signal?.aborted) outcome.end({ error })
        throw error
      } finally {
        outcome.end()
      }
    }
  }

  /** Runs `work` while no other caller on the machine holds this name. A holder that dies lets go at once. */
  async lock<T>(name: string, work: () => T | Promise<T>, options?: WaitOptions): Promise<T> {
    checkFunction(work, 'work')
    const wait = checkWaitOptions(options, WAIT_CHECKS)
    const [opener, key] = [this.#opener, toKey(checkText(name, 'name'), 'name')]
    opener.checkOpen()
    const release = await opener.member.locks.take(opener, key, wait)
    // The cache may have been closed since the lock was granted, which has let go of it.
    opener.checkOpen()
    // Closing takes no lock from running work.
    opener.releases.delete(release)
    opener.member.hold()
    try {
      return await work()
    } finally {
      try {
        release()
      } finally {
        opener.member.letGo()
      }
    }
  }

  /** Takes the lock, or returns undefined if it is held or waited for. Kept for a process's life, it elects a leader. */
  tryLock(name: string): HeldLock | undefined {
    const key = toKey(checkText(name, 'name'), 'name')
    this.#opener.checkOpen()
    const release = this.#opener.member.locks.tryTake(this.#opener, key)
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
    this.#opener.close()
  }

  /** The same as close(). */
  [Symbol.dispose](): void {
    this.close()
  }

  /** A write or a delete during the load is newer, and stands. Returns the loaded one as get() would give it. */
  #store(key: Key, loaded: unknown, ttl: number, load: Load): V | undefined {
    if (loaded === undefined) return void load.end({ bytes: undefined })
    const { valueEncoding } = this.options
    const bytes = encodingFor('cache', valueEncoding, Infinity).encode(loaded)
    try {
      if (load.number > 0)
        this.#opener.afterWrite(hot.setLoaded(this.#opener.id, key, bytes, ttl, load.number))
    } catch (error) {
      if (!(error instanceof BytekeelError && error.code === 'ERR_DATA_TOO_LARGE')) throw error
    }
    load.end({ bytes })
    return (
      valueEncoding === 'buffer' && !Buffer.isBuffer(loaded)
        ? copyOf(toBytes(bytes), this.#opener.subject)
        : loaded
    ) as V
  }

  /** For a caller whom another's load has answered. What is stored by now is no older. */
  #answer(key: Key, bytes: string | Uint8Array | undefined): V | undefined {
    const stored = this.get(key)
    if (stored !== undefined || bytes === undefined) return stored
    return this.#encoding.decode(copyOf(toBytes(bytes), this.#opener.subject), 'value') as V
  }
}

function checkArray(value: unknown, name: string): unknown[] {
  if (!Array.isArray(value)) throw invalidType(name, 'an array', value)
  return value
}

function prefixIn(options: unknown): Buffer {
  return Buffer.from(checkOptions(options, PREFIX_CHECKS).prefix ?? '')
}

function* keysOf(opener: CacheOpener, prefix: Buffer): Generator<string, void> {
  for (const keys of keyBatches(opener, prefix)) {
    for (const key of keys) {
      opener.checkOpen()
      yield key
    }
  }
}
