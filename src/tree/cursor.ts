// Reads a range of a tree in batches. Each batch is a new scan from the last key, so no latch is held between batches.

import { Buffer } from 'node:buffer'

import { checkOptions } from '../runtime/arguments'
import { outcomeOf } from '../runtime/jobs'
import { native } from '../runtime/native'
import { Found } from './found'
import { hot } from './hot-calls'
import { RANGE_CHECKS } from './options'
import { spanOf, successorOf } from './range'
import type { Source } from './source'

const { WOULD_WAIT } = native
/** Batches start small, in case the caller stops early, and then grow. */
const FIRST_BATCH = 16
const LARGEST_BATCH = 1024

/** Yields `[key, value]` pairs, or only the keys if `hasValues` is false. */
export class Cursor<T> implements IterableIterator<T> {
  readonly #source: Source
  readonly #hasValues: boolean
  readonly #isReverse: boolean
  /** The half-open range that is not yet read. */
  #start: Buffer
  #end: Buffer | null
  #wanted: number
  #isAtEnd = false
  #writes: number | undefined
  #batchSize = FIRST_BATCH
  #found: Found<unknown, unknown> | undefined
  #index = 0

  constructor(source: Source, range: unknown, hasValues: boolean) {
    const checked = checkOptions(range, RANGE_CHECKS)
    source.checkOpen()
    this.#source = source
    this.#hasValues = hasValues
    this.#isReverse = checked.reverse ?? false
    this.#wanted = checked.limit ?? Infinity
    ;[this.#start, this.#end] = spanOf(checked)
  }

  /**
   * Reads a cursor's next batch, if it needs one, so that next() will not block. Returns a promise if that has to wait
   * for the disk. It is static to keep it off the iterators that users get.
   */
  static prepare(cursor: Cursor<unknown>): Promise<void> | undefined {
    if (!cursor.#needsBatch()) return undefined
    const [size, { opener }] = [cursor.#scan(hot.tryScan), cursor.#source]
    if (size !== WOULD_WAIT) return void cursor.#accept(Found.take(opener, size))
    const adopt = (bytes: Buffer): void => cursor.#accept(Found.adopt(opener, bytes))
    return outcomeOf<Buffer>(cursor.#scan(hot.startScan)).then(adopt)
  }

  /** An entry that cannot be decoded throws, and the next call goes on after it. */
  next(): IteratorResult<T, undefined> {
    this.#source.checkOpen()
    if (this.#writes !== this.#source.writes) this.#forgetReadAhead()
    if (this.#needsBatch()) this.#accept(Found.take(this.#source.opener, this.#scan(hot.scan)))
    const found = this.#found
    if (found === undefined) return { value: undefined, done: true }
    const index = this.#index++
    const key = found.key(index)
    return { value: (this.#hasValues ? [key, found.value(index)] : key) as T, done: false }
  }

  [Symbol.iterator](): this {
    return this
  }

  #needsBatch(): boolean {
    if (this.#found !== undefined && this.#index < this.#found.count) return false
    this.#found = undefined
    return this.#wanted > 0 && !this.#isAtEnd
  }

  #forgetReadAhead(): void {
    this.#writes = this.#source.writes
    if (this.#found === undefined) return
    this.#wanted += this.#found.count - this.#index
    this.#pass(this.#found.keyBytes(this.#index - 1))
    this.#found = undefined
    this.#isAtEnd = false
    this.#batchSize = 1
  }

  #scan(scan: typeof hot.scan): number {
    const most = Math.min(this.#wanted, this.#batchSize)
    return scan(this.#source.id, this.#start, this.#end, +this.#isReverse, most, +this.#hasValues)
  }

  #accept(found: Found<unknown, unknown>): void {
    this.#wanted -= found.count
    this.#isAtEnd = found.isLast
    if (found.count === 0) return
    if (this.#wanted > 0 && !found.isLast) this.#pass(found.keyBytes(found.count - 1))
    this.#index = 0
    this.#found = found
  }

  #pass(key: Buffer): void {
    this.#batchSize = Math.min(4 * this.#batchSize, LARGEST_BATCH)
    if (this.#isReverse) this.#end = Buffer.from(key)
    else this.#start = successorOf(key)
  }
}
