// An abstract-level database stored in a PathTree. abstract-level checks the arguments, encodes keys and values, and
// then calls the `_` methods here.

/* oxlint-disable typescript/no-unsafe-declaration-merging -- the base class has the interface's methods */

import { Buffer } from 'node:buffer'
import { existsSync } from 'node:fs'
import { join } from 'node:path'

import {
  type AbstractBatchOperation,
  type AbstractBatchOptions,
  type AbstractChainedBatch,
  type AbstractClearOptions,
  type AbstractDelOptions,
  type AbstractIterator,
  type AbstractIteratorOptions,
  type AbstractKeyIterator,
  type AbstractKeyIteratorOptions,
  AbstractLevel,
  type AbstractPutOptions,
  type AbstractValueIterator,
  type AbstractValueIteratorOptions,
} from 'abstract-level'

import { toAbsolutePath, toWritableFolder } from '../../files/options'
import { BytekeelError, invalidType } from '../../runtime/errors'
import { outcomeOf } from '../../runtime/jobs'
import { native } from '../../runtime/native'
import { isReal } from '../../runtime/timers'
import type { BatchOperation } from '../../tree/batch'
import { hot } from '../../tree/hot-calls'
import type { Key } from '../../tree/keys'
import { lookUp, lookUpOne, type Outcome } from '../../tree/lookups'
import { opening, type TreeOpener } from '../../tree/opener'
import { readValue } from '../../runtime/slab'
import { SnapshotSource, type Source } from '../../tree/source'
import { ChainedBatch } from './chained-batch'
import { attempt, notOpen, throwForLevel } from './errors'
import { EntryIterator, type IteratorOptions, KeyIterator } from './iterators'
import {
  type DatabaseOptions,
  inFormat,
  type IteratorLimits,
  type OpenOptions,
  type Range,
  type ReadOptions,
  toSought,
  type WriteOptions,
} from './options'
import { propertyOf } from './properties'
import { Snapshot } from './snapshot'
import { fairly } from './turns'
import { clear, write, writeBatch } from './writes'

type Data = string | Buffer | Uint8Array
type KeyOptions<K> = Pick<AbstractDelOptions<K>, 'keyEncoding'>

const SUPPORTS = {
  encodings: { buffer: true, view: true, utf8: true },
  permanence: true,
  createIfMissing: true,
  errorIfExists: true,
  has: true,
  getSync: true,
  implicitSnapshots: true,
  explicitSnapshots: true,
  additionalMethods: { approximateSize: true, compactRange: true },
}

/** The base class's methods, declared again so that their types take our options too. */
export interface BytekeelLevel<KDefault = string, VDefault = string> {
  /** Opens the tree. The constructor already starts to open it. */
  open(options?: OpenOptions): Promise<void>
  /** Adds the key, or replaces its value. */
  put<K = KDefault, V = VDefault>(
    key: K,
    value: V,
    options: AbstractPutOptions<K, V> & WriteOptions,
  ): Promise<void>
  put(key: KDefault, value: VDefault): Promise<void>
  /** Deletes the key, if it is there. */
  del<K = KDefault>(key: K, options: AbstractDelOptions<K> & WriteOptions): Promise<void>
  del(key: KDefault): Promise<void>
  /** Applies all the operations or none. Called without arguments, it returns a chained batch. */
  batch<K = KDefault, V = VDefault>(
    operations: AbstractBatchOperation<this, K, V>[],
    options: AbstractBatchOptions<K, V> & WriteOptions,
  ): Promise<void>
  batch(operations: AbstractBatchOperation<this, KDefault, VDefault>[]): Promise<void>
  batch(): AbstractChainedBatch<this, KDefault, VDefault>
  /** Deletes the keys in a range, or all keys. */
  clear<K = KDefault>(options?: AbstractClearOptions<K> & WriteOptions): Promise<void>
  /** Reads the entries of a range, as they are now. */
  iterator(): AbstractIterator<this, KDefault, VDefault>
  iterator<K = KDefault, V = VDefault>(
    options: AbstractIteratorOptions<K, V> & IteratorLimits,
  ): AbstractIterator<this, K, V>
  /** The same, for the keys alone. */
  keys(): AbstractKeyIterator<this, KDefault>
  keys<K = KDefault>(options: AbstractKeyIteratorOptions<K> & IteratorLimits): AbstractKeyIterator<this, K>
  /** The same, for the values alone. */
  values(): AbstractValueIterator<this, KDefault, VDefault>
  values<K = KDefault, V = VDefault>(
    options: AbstractValueIteratorOptions<K, V> & IteratorLimits,
  ): AbstractValueIterator<this, K, V>
}

/** Takes the place of ClassicLevel. It does not read LevelDB's files. */
export class BytekeelLevel<KDefault = string, VDefault = string> extends AbstractLevel<
  Data,
  KDefault,
  VDefault
> {
  /** The tree's folder, as it was given. */
  readonly location: string
  readonly #path: string
  #opener!: TreeOpener

  /** Starts to open the tree. Calls may be made at once, and wait until it is open. */
  constructor(location: string, options?: DatabaseOptions<KDefault, VDefault>) {
    const path = toAbsolutePath(location, 'location')
    super(SUPPORTS, options)
    this.location = location
    this.#path = path
    // abstract-level starts to open in a microtask, which a test's fake timers hold back.
    if (!isReal(queueMicrotask, 'queueMicrotask'))
      Promise.resolve()
        .then((): unknown => this.status === 'opening' && this.open())
        .catch((): void => {})
  }

  /** Deletes a database that is not open, and its folder if that leaves it empty. */
  static async destroy(location: string): Promise<void> {
    await outcomeOf(native.destroyTree(toWritableFolder(location, 'location'))).catch(throwForLevel)
  }

  /**
   * Replaces a damaged database that is not open with its intact parts, and warns if data was lost. The damaged files
   * are moved to the folder `lost` within it.
   */
  static async repair(location: string): Promise<void> {
    const path = toWritableFolder(location, 'location')
    const [losses] = await outcomeOf<number[]>(native.repairTree(path)).catch(throwForLevel)
    if (losses === 0) return
    const message =
      `the repair of ${path} left out what was damaged; ` +
      "'bytekeel verify' on the newest folder in its folder 'lost' says what"
    process.emitWarning(message, { code: 'BYTEKEEL_DATA_LOST' })
  }

  /** The size of the keys and values from `start` up to, but not including, `end`. */
  async approximateSize<K = KDefault>(start: K, end: K, options?: KeyOptions<K>): Promise<number> {
    if (this.status === 'opening')
      return this.deferAsync((): Promise<number> => this.approximateSize(start, end, options))
    const span = this.#spanOf(start, end, options)
    const [bytes] = await outcomeOf<number[]>(native.measureTree(this.#opener.id, ...span)).catch(
      throwForLevel,
    )
    return bytes
  }

  /** Gives back the disk space of what was deleted or replaced. It does so for all keys, not only those in the range. */
  async compactRange<K = KDefault>(start: K, end: K, options?: KeyOptions<K>): Promise<void> {
    if (this.status === 'opening')
      return this.deferAsync((): Promise<void> => this.compactRange(start, end, options))
    this.#spanOf(start, end, options)
    await outcomeOf(native.compactTree(this.#opener.id)).catch(throwForLevel)
  }

  /** For a read-only database beside a writer: catches up with at least all that is durable. */
  async refresh(): Promise<void> {
    if (this.status === 'opening') return this.deferAsync((): Promise<void> => this.refresh())
    if (this.status !== 'open') throw notOpen()
    attempt((): void => native.refreshTree(this.#opener.id))
  }

  /** One of LevelDB's reports, as far as a tree has such a thing. An unknown name gives the empty string. */
  getProperty(property: string): string {
    if (typeof property !== 'string') throw invalidType('property', 'a string', property)
    if (this.status !== 'open') throw notOpen()
    return propertyOf(property, native.treeStats(this.#opener.id))
  }

  /** @internal */
  async _open({
    createIfMissing,
    errorIfExists,
    readOnly,
    io,
    direct,
    cacheBytes,
    flushIntervalMs,
    openTimeoutMs,
    shared,
    busyTimeoutMs,
  }: OpenOptions): Promise<void> {
    const [path, exists] = [this.#path, existsSync(join(this.#path, 'tree.meta'))]
    if (!exists && !createIfMissing)
      throw new BytekeelError('ERR_NOT_FOUND', `a tree does not exist in ${path}`, { path })
    if (exists && errorIfExists) throw new BytekeelError('ERR_EXISTS', `a tree exists in ${path}`, { path })
    const options = {
      readOnly,
      io,
      direct,
      cacheBytes,
      flushIntervalMs,
      openTimeoutMs,
      shared,
      busyTimeoutMs,
      keyEncoding: 'buffer',
    } as const
    this.#opener = await opening.soon(path, options).catch(throwForLevel)
  }

  /** A close that fails has closed the database too, though abstract-level takes it to have left it open. */
  override get status(): 'opening' | 'open' | 'closing' | 'closed' {
    return super.status === 'open' && !this.#opener.isOpen ? 'closed' : super.status
  }

  /** Opens the database, also after a close that has failed. */
  override open(options: OpenOptions = {}): Promise<void> {
    // Nothing here may await: callers see the status in the tick in which abstract-level's own promise settles.
    if (this.status !== super.status) void super.close()
    return super.open(options)
  }

  /** @internal */
  async _close(): Promise<void> {
    await this.#opener.close().catch(throwForLevel)
  }

  /** @internal */
  _getSync(key: Key, options: ReadOptions): Data | undefined {
    const value = attempt((): Outcome | null => readValue(this.#sourceOf(options), toSought(key), hot.get))
    return value ? inFormat(value, options.valueEncoding) : undefined
  }

  /** @internal */
  async _get(key: Key, options: ReadOptions): Promise<Data | undefined> {
    const outcome = this.#lookUpOne(key, options, true)
    const value = outcome instanceof Promise ? await outcome : outcome
    return value && inFormat(value, options.valueEncoding)
  }

  /** @internal */
  async _getMany(keys: Key[], options: ReadOptions): Promise<(Data | undefined)[]> {
    const values = await this.#lookUp(keys, options, true)
    return values.map((value: Outcome): Data | undefined => value && inFormat(value, options.valueEncoding))
  }

  /** @internal */
  async _has(key: Key, options: ReadOptions): Promise<boolean> {
    return (await this.#lookUpOne(key, options, false)) !== undefined
  }

  /** @internal */
  async _hasMany(keys: Key[], options: ReadOptions): Promise<boolean[]> {
    return (await this.#lookUp(keys, options, false)).map((value: Outcome): boolean => value !== undefined)
  }

  /** @internal */
  async _put(key: Key, value: Data, options: WriteOptions): Promise<void> {
    return write(this.#opener, key, value, options)
  }

  /** @internal */
  async _del(key: Key, options: WriteOptions): Promise<void> {
    return write(this.#opener, key, null, options)
  }

  /** @internal */
  async _batch(operations: BatchOperation<Data>[], options: WriteOptions): Promise<void> {
    return writeBatch(this.#opener, operations, options)
  }

  /** @internal */
  _chainedBatch(): ChainedBatch<this> {
    return new ChainedBatch(
      this,
      async (operations: BatchOperation<Data>[], options: WriteOptions): Promise<void> =>
        writeBatch(this.#opener, operations, options),
    )
  }

  /** @internal */
  async _clear(options: Range & WriteOptions): Promise<void> {
    return clear(this.#opener, options)
  }

  /** @internal */
  _iterator(options: IteratorOptions): EntryIterator<this> {
    return new EntryIterator(this, this.#opener, options)
  }

  /** @internal */
  _keys(options: IteratorOptions): KeyIterator<this> {
    return new KeyIterator(this, this.#opener, options)
  }

  /** @internal */
  _snapshot(options: unknown): Snapshot {
    return attempt((): Snapshot => new Snapshot(new SnapshotSource(this.#opener, false), options))
  }

  #sourceOf({ snapshot }: ReadOptions): Source {
    return Snapshot.sourceOf(snapshot, this.#opener) ?? this.#opener
  }

  #lookUpOne(key: Key, options: ReadOptions, hasValues: boolean): Outcome | Promise<Outcome> {
    return attempt((): Outcome | Promise<Outcome> =>
      fairly(lookUpOne(this.#sourceOf(options), toSought(key), hasValues)),
    )
  }

  #lookUp(keys: Key[], options: ReadOptions, hasValues: boolean): Outcome[] | Promise<Outcome[]> {
    const lookup = { hasValues, mayWaitForSnapshot: false }
    return attempt((): Outcome[] | Promise<Outcome[]> =>
      fairly(lookUp(this.#sourceOf(options), keys.map(toSought), lookup)),
    )
  }

  #spanOf<K>(start: K, end: K, options: KeyOptions<K> | undefined): [Buffer, Buffer] {
    if (start === undefined || end === undefined)
      throw invalidType(start === undefined ? 'start' : 'end', 'a key', undefined)
    if (this.status !== 'open') throw notOpen()
    const encoding = this.keyEncoding(options?.keyEncoding as 'utf8') as { encode(key: K): Key }
    return [Buffer.from(toSought(encoding.encode(start))), Buffer.from(toSought(encoding.encode(end)))]
  }
}
