// A tree at one instant.

import type { Buffer } from 'node:buffer'

import { Cursor } from './cursor'
import { hot } from './hot-calls'
import type { Key } from './keys'
import type { TreeOpener } from './opener'
import type { ListItem, ListOptions, RangeOptions } from './options'
import * as reads from './reads'
import { SnapshotSource } from './source'

/**
 * A tree as it was when PathTree.snapshot() was called. Its reads are those of the tree. Until it is released, the disk
 * space of what it shows is not given back.
 */
export interface TreeSnapshot<V = Buffer, K = string> extends Disposable {
  /** The number of keys. */
  readonly size: number
  /** The key's value, or undefined if the key is absent. */
  get(key: Key): V | undefined
  /** The keys' values. What is not in memory is read off the caller's thread, side by side. */
  getMany(keys: readonly Key[]): Promise<(V | undefined)[]>
  /** Whether the key exists. This does not read a large value. */
  has(key: Key): boolean
  /** Iterates lazily over a range. */
  entries(range?: RangeOptions): IterableIterator<[K, V]>
  /** The same as entries(), without reading values. */
  keys(range?: RangeOptions): IterableIterator<K>
  /** Lists one level of keys under the prefix. */
  list(prefix: Key, options?: ListOptions): ListItem<K>[]
  /** The number of keys that start with the prefix. */
  count(prefix: Key): number
  /** The longest stored key that the given key starts with, and its value. */
  longestPrefix(key: Key): [K, V] | undefined
  /** Later calls get ERR_CLOSED. A snapshot that is garbage is released too, as is each one when its tree closes. */
  release(): void
}

/** It watches a snapshot's source and not the snapshot, since an iterator may outlive that. */
const garbage = new FinalizationRegistry<number>((id: number): void => hot.releaseSnapshot(id))

/** @internal */
export class Snapshot<V, K> implements TreeSnapshot<V, K> {
  readonly #source: SnapshotSource

  constructor(opener: TreeOpener) {
    this.#source = new SnapshotSource(opener, true)
    garbage.register(this.#source, this.#source.id, this)
  }

  get size(): number {
    return hot.size(this.#source.id)
  }

  get(key: Key): V | undefined {
    return reads.get(this.#source, key)
  }

  getMany(keys: readonly Key[]): Promise<(V | undefined)[]> {
    return reads.getMany(this.#source, keys)
  }

  has(key: Key): boolean {
    return reads.has(this.#source, key)
  }

  entries(range?: RangeOptions): IterableIterator<[K, V]> {
    return new Cursor(this.#source, range, true)
  }

  keys(range?: RangeOptions): IterableIterator<K> {
    return new Cursor(this.#source, range, false)
  }

  list(prefix: Key, options?: ListOptions): ListItem<K>[] {
    return reads.list(this.#source, prefix, options)
  }

  count(prefix: Key): number {
    return reads.count(this.#source, prefix)
  }

  longestPrefix(key: Key): [K, V] | undefined {
    return reads.longestPrefix(this.#source, key)
  }

  release(): void {
    garbage.unregister(this)
    this.#source.release()
  }

  [Symbol.dispose](): void {
    this.release()
  }
}
