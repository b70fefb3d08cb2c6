// An ordered map from path-shaped keys to values, in a folder.

import { checkOptions } from '../runtime/arguments'
import { FileBacked } from '../files/file-backed'
import { Opening } from '../files/opening'
import { type Path, toAbsolutePath } from '../files/options'
import { outcomeOf } from '../runtime/jobs'
import { native } from '../runtime/native'
import { applyBatch, type BatchOperation } from './batch'
import { hot } from './hot-calls'
import { Cursor } from './cursor'
import { Found } from './found'
import { type Key, toKey } from './keys'
import { TreeOpener } from './opener'
import {
  type Encoded,
  type KeyEncoding,
  type KeyFor,
  LIST_CHECKS,
  type ListItem,
  type ListOptions,
  type RangeOptions,
  RENAME_CHECKS,
  TREE_CHECKS,
  type TreeOptions,
  type TreeStats,
  type ValueEncoding,
  type ValueInput,
  type ValueFor,
} from './options'
import { readValue } from './slab'

const opening = new Opening<TreeOptions, TreeOpener>({
  pathName: 'directory',
  checks: TREE_CHECKS,
  openNatively: native.openTree,
  makeOpener: (id: number, path: string, options: TreeOptions): TreeOpener =>
    new TreeOpener(id, path, options),
})

/**
 * An adaptive radix tree on disk. Writes are visible at once to every thread, and are durable when a later flush()
 * resolves. A crash keeps all writes up to some point, and none after it. Each batch, rename and prefix operation
 * survives whole or not at all.
 */
export class PathTree<V = Buffer, K = string> extends FileBacked {
  readonly #opener: TreeOpener

  private constructor(opener: TreeOpener) {
    super(opener)
    this.#opener = opener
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

  /** The number of keys. */
  get size(): number {
    return hot.size(this.#opener.id)
  }

  /** The key's value, or undefined if the key is absent. */
  get(key: Key): V | undefined {
    const bytes = readValue(this.#opener, toKey(key, 'key'))
    return bytes === undefined ? undefined : (this.#opener.values.decode(bytes, 'value') as V)
  }

  /** Whether the key exists. This does not read a large value. */
  has(key: Key): boolean {
    return hot.has(this.#opener.id, toKey(key, 'key')) === 1
  }

  /** Adds the key, or replaces its value. ERR_DATA_TOO_LARGE past 8192 bytes of key or 64 MiB of value. */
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
    const { delimiter = null, startAfter = null, limit = Infinity } = checkOptions(options, LIST_CHECKS)
    const most = limit === Infinity ? -1 : limit
    const size = hot.list(this.#opener.id, toKey(prefix, 'prefix'), delimiter, startAfter, most)
    const found = Found.borrow<K>(this.#opener, size)
    const items = Array<ListItem<K>>(found.count)
    for (let index = 0; index < found.count; index++)
      items[index] = { key: found.key(index), isPrefix: found.isPrefix(index) }
    return items
  }

  /** The number of keys that start with the prefix. It reads two blobs at most. */
  count(prefix: Key): number {
    return hot.count(this.#opener.id, toKey(prefix, 'prefix'))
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
    const found = Found.take<K, V>(this.#opener, hot.longestPrefix(this.#opener.id, toKey(key, 'key')))
    return found.count === 0 ? undefined : [found.key(0), found.value(0)]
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

  /**
   * Makes a consistent copy that opens as a tree, while writes go on. The copy has at least all writes so far, and is
   * durable when this resolves. ERR_EXISTS if the folder holds files.
   */
  async backup(directory: Path): Promise<void> {
    await outcomeOf(native.backupTree(this.#opener.id, toAbsolutePath(directory, 'directory')))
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
