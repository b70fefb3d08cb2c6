// Reads and writes with no other writer's between them.

import type { Buffer } from 'node:buffer'
import { types } from 'node:util'

import { BytekeelError, invalidType, invalidValue } from '../runtime/errors'
import { native } from '../runtime/native'
import { Cursor } from './cursor'
import { hot } from './hot-calls'
import { type Key, toKey } from './keys'
import type { TreeOpener } from './opener'
import type { RangeOptions, ValueInput } from './options'
import * as reads from './reads'
import type { Source } from './source'

/** What PathTree.transaction() gives its work. Its reads see its own writes. Once the work has ended, its calls get ERR_CLOSED. */
export interface Transaction<V = Buffer, K = string> {
  /** The key's value, or undefined if the key is absent. */
  get(key: Key): V | undefined
  /** Whether the key exists. This does not read a large value. */
  has(key: Key): boolean
  /** Iterates lazily over a range. Each step sees the writes before it. */
  entries(range?: RangeOptions): IterableIterator<[K, V]>
  /** The same as entries(), without reading values. */
  keys(range?: RangeOptions): IterableIterator<K>
  /** Adds the key, or replaces its value. All the writes together may take 256 MiB. */
  put(key: Key, value: ValueInput<V>): void
  /** Deletes the key. Returns false if it is absent. */
  delete(key: Key): boolean
}

/** @internal */
export function transact<V, K, T>(
  opener: TreeOpener,
  work: (transaction: Transaction<V, K>) => T,
  isDeletion: boolean = false,
): T {
  if (typeof work !== 'function') throw invalidType('work', 'a function', work)
  if (types.isGeneratorFunction(work)) throw invalidValue('work must be synchronous, but it is a generator')
  const source = new TransactionSource(opener)
  try {
    const result = work(new OpenTransaction(source))
    if (typeof (result as PromiseLike<unknown> | undefined)?.then === 'function') {
      // Its later calls will fail, and the caller gets no promise to catch that with.
      if (result instanceof Promise) result.catch((): void => {})
      throw invalidValue('work must be synchronous, but it has returned a promise; nothing was changed')
    }
    if (isDeletion) source.commitAsDeletion()
    else source.commit()
    return result
  } finally {
    source.abandon()
  }
}

/** @internal */
export class TransactionSource implements Source {
  readonly opener: TreeOpener
  writes = 0
  #id: number | undefined

  constructor(opener: TreeOpener) {
    this.opener = opener
    this.#id = hot.beginTransaction(opener.id)
    opener.transaction = this
  }

  get id(): number {
    if (this.#id !== undefined) return this.#id
    this.opener.checkOpen()
    throw new BytekeelError('ERR_CLOSED', `a transaction of ${this.opener.subject} has ended`)
  }

  checkOpen(): void {
    void this.id
  }

  commit(): void {
    this.#end(this.id, true)
  }

  /** For one that deletes more than it stores, and so may go on when the disk is full. */
  commitAsDeletion(): void {
    const { id } = this
    this.#id = this.opener.transaction = undefined
    native.commitAsDeletion(id)
  }

  /** Does nothing once it has ended. */
  abandon(): void {
    if (this.#id !== undefined) this.#end(this.#id, false)
  }

  #end(id: number, isWanted: boolean): void {
    this.#id = this.opener.transaction = undefined
    hot.endTransaction(id, +isWanted)
  }
}

class OpenTransaction<V, K> implements Transaction<V, K> {
  readonly #source: TransactionSource

  constructor(source: TransactionSource) {
    this.#source = source
  }

  get(key: Key): V | undefined {
    return reads.get(this.#source, key)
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

  put(key: Key, value: ValueInput<V>): void {
    // Encode the value before checking the key, since encoding may run the caller's getters.
    this.#change(key, this.#source.opener.values.encode(value))
  }

  delete(key: Key): boolean {
    return this.#change(key, null)
  }

  #change(key: Key, value: string | Uint8Array | null): boolean {
    this.#source.writes++
    return hot.change(this.#source.id, toKey(key, 'key'), value) === 1
  }
}
