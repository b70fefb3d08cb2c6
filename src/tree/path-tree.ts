// An ordered map from path-shaped keys to values, in a folder.

import { checkOptions } from '../runtime/arguments'
import { FileBacked } from '../files/file-backed'
import { type Path, toWritableFolder } from '../files/options'
import { outcomeOf } from '../runtime/jobs'
import { native } from '../runtime/native'
import { applyBatch, type BatchOperation } from './batch'
import { hot } from './hot-calls'
import { Cursor } from './cursor'
import { type Key, toKey } from './keys'
import { opening, type TreeOpener } from './opener'
import {
  type Encoded,
  type KeyEncoding,
  type KeyFor,
  type ListItem,
  type ListOptions,
  type RangeOptions,
  RENAME_CHECKS,
  type TreeStats,
  type ValueEncoding,
  type ValueInput,
  type ValueFor,
} from './options'
import * as reads from './reads'
import { Snapshot, type TreeSnapshot } from './snapshot'
import { transact, type Transaction } from './transaction'
import { Watch } from './watch'

/**
 * An adaptive radix tree on disk. Writes are visible at once to every thread, with `shared` in every process, and are durable when a later flush()
 * resolves. A crash keeps all writes up to some point, and none after it. Each batch, rename and prefix operation
 * survives whole or not at all.
 */
export class PathTree<V = Buffer, K = string> extends FileBacked {
  readonly #opener: TreeOpener

  private constructor(opener: TreeOpener) {
    super(opener)
    this.#opener = opener
  }

  /** @internal */
  static openerOf(tree: PathTree<string>): TreeOpener {
    return tree.#opener
  }

  /**
   * Creates the tree and its folders where they are missing, unless read-only. The types of values and keys follow
   * from the encodings, unless you give them as type arguments.
   */
  static async open<
    V = never,
    K = never,
    E extends ValueEncoding = ValueEncoding,
    F extends KeyEncoding = KeyEncoding,
  >(directory: Path, options?: Encoded<E, F>): Promise<PathTree<ValueFor<V, E>, KeyFor<K, F>>> {
    return new PathTree(await opening.soon(directory, options))
  }

  /** The same as open(), blocking. */
  static openSync<
    V = never,
    K = never,
    E extends ValueEncoding = ValueEncoding,
    F extends KeyEncoding = KeyEncoding,
  >(directory: Path, options?: Encoded<E, F>): PathTree<ValueFor<V, E>, KeyFor<K, F>> {
    return new PathTree(opening.now(directory, options))
  }

  /** The number of keys. After many overwrites with nobody asking, it first reads the shards that they went to. */
  get size(): number {
    return hot.size(this.#opener.id)
  }

  /** The key's value, or undefined if the key is absent. */
  get(key: Key): V | undefined {
    return reads.get(this.#opener, key)
  }

  /** The keys' values at one instant. What is not in memory is read off the caller's thread, side by side. */
  getMany(keys: readonly Key[]): Promise<(V | undefined)[]> {
    return reads.getMany(this.#opener, keys)
  }

  /** Whether the key exists. This does not read a large value. */
  has(key: Key): boolean {
    return reads.has(this.#opener, key)
  }

  /** Adds the key, or replaces its value. ERR_DATA_TOO_LARGE past 65,535 bytes of key or 64 MiB of value. */
  put(key: Key, value: ValueInput<V>): void {
    // Encode the value before checking the key, since encoding may run the caller's getters.
    const encoded = this.#opener.values.encode(value)
    hot.put(this.#opener.id, toKey(key, 'key'), encoded)
  }

  /** Deletes the key. Returns false if it is absent. */
  delete(key: Key): boolean {
    return hot.delete(this.#opener.id, toKey(key, 'key')) === 1
  }

  /**
   * Applies up to 256 MiB of operations, atomically and in order. If a check fails, changes nothing and returns
   * false.
   */
  batch(operations: readonly BatchOperation<ValueInput<V>>[]): boolean {
    return applyBatch(this.#opener, operations)
  }

  /**
   * Runs `work` as if no other thread or process wrote meanwhile, and applies its writes as one batch. If it throws,
   * nothing is changed. It must be synchronous, and it may be run more than once. Other writers wait for it, so keep it
   * short. A write to the tree itself within it is ERR_LOCKED.
   */
  transaction<T>(work: (transaction: Transaction<V, K>) => T): T {
    return transact(this.#opener, work)
  }

  /**
   * From this call on, tells of writes under the prefix by any thread or process; a read then shows them. Each step has
   * the keys written since the last, once each. Past 10,000 of them, or after an operation on a prefix or range, `keys`
   * is undefined: read again what you need. It never holds a writer back. It throws the signal's reason on abort, and
   * ERR_CLOSED after close(). Waiting keeps the process alive.
   */
  watch(prefix: Key, options?: { signal?: AbortSignal }): AsyncIterableIterator<{ keys: K[] | undefined }> {
    return new Watch<K>(this.#opener, prefix, options)
  }

  /** Renames a key. Returns false if `from` is absent. ERR_EXISTS if `to` is present, unless `overwrite` is set. */
  rename(from: Key, to: Key, options?: { overwrite?: boolean }): boolean {
    const { overwrite = false } = checkOptions(options, RENAME_CHECKS)
    return hot.rename(this.#opener.id, toKey(from, 'from'), toKey(to, 'to'), +overwrite) === 1
  }

  /**
   * Iterates lazily over a range. During concurrent writes, keys still come in order and none comes twice. A key that
   * exists throughout is never missed.
   */
  entries(range?: RangeOptions): IterableIterator<[K, V]> {
    return new Cursor(this.#opener, range, true)
  }

  /** The same as entries(), without reading values. */
  keys(range?: RangeOptions): IterableIterator<K> {
    return new Cursor(this.#opener, range, false)
  }

  /**
   * Lists one level of keys under the prefix, as S3 does. Keys that continue past the delimiter (default '/') are
   * rolled up into one item, which ends in the delimiter. For the next page, pass the last key as startAfter.
   */
  list(prefix: Key, options?: ListOptions): ListItem<K>[] {
    return reads.list(this.#opener, prefix, options)
  }

  /** The number of keys that start with the prefix. It reads two shards, and those that `size` would. */
  count(prefix: Key): number {
    return reads.count(this.#opener, prefix)
  }

  /** Deletes all keys that start with the prefix. Returns their number. */
  deletePrefix(prefix: Key): number {
    return hot.deletePrefix(this.#opener.id, toKey(prefix, 'prefix'))
  }

  /**
   * Replaces the prefix `from` with `to` in all keys that have it. Returns their number. ERR_EXISTS if any key
   * already starts with `to`.
   */
  renamePrefix(from: Key, to: Key): number {
    return hot.renamePrefix(this.#opener.id, toKey(from, 'from'), toKey(to, 'to'))
  }

  /** The longest stored key that the given key starts with, and its value. */
  longestPrefix(key: Key): [K, V] | undefined {
    return reads.longestPrefix(this.#opener, key)
  }

  /** The tree as it is now, in constant time. It lasts until it is released, or the tree is closed. */
  snapshot(): TreeSnapshot<V, K> {
    return new Snapshot(this.#opener)
  }

  /** Makes every write so far durable, those of other threads too. Concurrent callers share one sync. */
  async flush(): Promise<void> {
    await this.#opener.commit()
  }

  /** The same as flush(), blocking. */
  flushSync(): void {
    native.flushTreeSync(this.#opener.id)
  }

  /** Saves the changed shards now, and trims the log. This also happens by itself, in the background. */
  async checkpoint(): Promise<void> {
    await outcomeOf(native.checkpointTree(this.#opener.id))
  }

  /** Gives back the disk space of all that was deleted or replaced, and that no snapshot holds. */
  async compact(): Promise<void> {
    await outcomeOf(native.compactTree(this.#opener.id))
  }

  /**
   * Makes a consistent copy that opens as a tree, while writes go on. The copy has at least all writes so far, and is
   * durable when this resolves. ERR_EXISTS if the folder holds files, and ERR_OUT_OF_RANGE if it lies inside the
   * tree's own.
   */
  async backup(directory: Path): Promise<void> {
    await outcomeOf(native.backupTree(this.#opener.id, toWritableFolder(directory, 'directory')))
  }

  /** For a read-only opener: catches up with all of the writer's durable writes. */
  refresh(): void {
    native.refreshTree(this.#opener.id)
  }

  /** The sizes in memory and on disk, and the kind of I/O in use. */
  stats(): TreeStats {
    return native.treeStats(this.#opener.id)
  }
}
