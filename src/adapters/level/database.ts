// An abstract-level database stored in a PathTree. abstract-level checks the arguments, encodes keys and values, and
// then calls the `_` methods here.

/* oxlint-disable typescript/no-unsafe-declaration-merging -- the base class has the interface's methods */

import type { Buffer } from 'node:buffer'
import { existsSync } from 'node:fs'
import { join } from 'node:path'

import {
  type AbstractBatchOperation,
  type AbstractBatchOptions,
  type AbstractChainedBatch,
  type AbstractClearOptions,
  type AbstractDelOptions,
  AbstractLevel,
  type AbstractPutOptions,
} from 'abstract-level'

import { BytekeelError } from '../../runtime/errors'
import { toAbsolutePath } from '../../files/options'
import type { BatchOperation } from '../../tree/batch'
import type { Key } from '../../tree/keys'
import { PathTree } from '../../tree/path-tree'
import { ChainedBatch } from './chained-batch'
import { attempt, throwForLevel } from './errors'
import { EntryIterator, type IteratorOptions, KeyIterator, type Tree } from './iterators'
import {
  boundsOf,
  type DatabaseOptions,
  inFormat,
  type OpenOptions,
  type Range,
  type ReadOptions,
  type WriteOptions,
} from './options'
import { fairly } from './turns'

type Data = string | Buffer | Uint8Array

const SUPPORTS = {
  encodings: { buffer: true, view: true, utf8: true },
  permanence: true,
  createIfMissing: true,
  errorIfExists: true,
  has: true,
  getSync: true,
  implicitSnapshots: false,
  explicitSnapshots: false,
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
}

/** Takes the place of ClassicLevel. It has no snapshots, and does not read LevelDB's files. */
export class BytekeelLevel<KDefault = string, VDefault = string> extends AbstractLevel<
  Data,
  KDefault,
  VDefault
> {
  /** The tree's folder, as it was given. */
  readonly location: string
  readonly #path: string
  #tree!: Tree

  /** Starts to open the tree. Calls may be made at once, and wait until it is open. */
  constructor(location: string, options?: DatabaseOptions<KDefault, VDefault>) {
    const path = toAbsolutePath(location, 'location')
    super(SUPPORTS, options)
    this.location = location
    this.#path = path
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
  }: OpenOptions): Promise<void> {
    const [path, exists] = [this.#path, existsSync(join(this.#path, 'tree.meta'))]
    if (!exists && !createIfMissing)
      throw new BytekeelError('ERR_NOT_FOUND', `a tree does not exist in ${path}`, { path })
    if (exists && errorIfExists) throw new BytekeelError('ERR_EXISTS', `a tree exists in ${path}`, { path })
    const options = { readOnly, io, direct, cacheBytes, flushIntervalMs, keyEncoding: 'buffer' } as const
    this.#tree = await PathTree.open<Buffer, Buffer>(path, options).catch(throwForLevel)
  }

  /** @internal */
  async _close(): Promise<void> {
    await this.#tree.close().catch(throwForLevel)
  }

  /** @internal */
  _getSync(key: Key, options: ReadOptions): Data | undefined {
    return this.#read(key, options)
  }

  /** @internal */
  async _get(key: Key, options: ReadOptions): Promise<Data | undefined> {
    return fairly(this.#read(key, options))
  }

  /** @internal */
  async _getMany(keys: Key[], options: ReadOptions): Promise<(Data | undefined)[]> {
    return fairly(
      keys.map((key: Key): Data | undefined => this.#read(key, options)),
      keys.length,
    )
  }

  /** @internal */
  async _has(key: Key): Promise<boolean> {
    return fairly(attempt((): boolean => this.#tree.has(key)))
  }

  /** @internal */
  async _hasMany(keys: Key[]): Promise<boolean[]> {
    return fairly(
      attempt((): boolean[] => keys.map((key: Key): boolean => this.#tree.has(key))),
      keys.length,
    )
  }

  /** @internal */
  async _put(key: Key, value: Data, options: WriteOptions): Promise<void> {
    return this.#write(options, 1, (): void => this.#tree.put(key, value))
  }

  /** @internal */
  async _del(key: Key, options: WriteOptions): Promise<void> {
    return this.#write(options, 1, (): boolean => this.#tree.delete(key))
  }

  /** @internal */
  async _batch(operations: BatchOperation<Data>[], options: WriteOptions): Promise<void> {
    return this.#write(options, operations.length, (): boolean => this.#tree.batch(operations))
  }

  /** @internal */
  _chainedBatch(): ChainedBatch<this> {
    return new ChainedBatch(
      this,
      async (operations: BatchOperation<Data>[], options: WriteOptions): Promise<void> =>
        this.#write(options, operations.length, (): boolean => this.#tree.batch(operations)),
    )
  }

  /** Deletes without yielding, so that it cannot delete the keys of writes called after it. @internal */
  async _clear(options: Range & WriteOptions): Promise<void> {
    const range = { ...boundsOf(options), limit: options.limit < 0 ? Infinity : options.limit }
    const isAll = range.limit === Infinity && (range.gt ?? range.gte ?? range.lt ?? range.lte) === undefined
    return this.#write(options, Infinity, (): void => {
      if (isAll) this.#tree.deletePrefix('')
      else for (const key of this.#tree.keys(range)) this.#tree.delete(key)
    })
  }

  /** @internal */
  _iterator(options: IteratorOptions): EntryIterator<this> {
    return new EntryIterator(this, this.#tree, options)
  }

  /** @internal */
  _keys(options: IteratorOptions): KeyIterator<this> {
    return new KeyIterator(this, this.#tree, options)
  }

  #read(key: Key, { valueEncoding }: ReadOptions): Data | undefined {
    const value = attempt((): Buffer | undefined => this.#tree.get(key))
    return value && inFormat(value, valueEncoding)
  }

  #write({ sync }: WriteOptions, items: number, write: () => unknown): void | Promise<void> {
    attempt(write)
    return sync ? this.#tree.flush().catch(throwForLevel) : fairly(undefined, items)
  }
}
