// Reads a range of a tree in batches. Each batch is a new scan from the last key, so no latch is held between batches.

import { Buffer } from 'node:buffer'

import { checkOptions } from '../runtime/arguments'
import { hot } from './hot-calls'
import { Found } from './found'
import type { Key } from './keys'
import type { TreeOpener } from './opener'
import { RANGE_CHECKS } from './options'

/** Batches start small, in case the caller stops early, and then grow. */
const FIRST_BATCH = 16
const LARGEST_BATCH = 1024
const NOTHING = Buffer.alloc(0)
const ZERO = Buffer.alloc(1)

/** Yields `[key, value]` pairs, or only the keys if `hasValues` is false. */
export class Cursor<T> implements IterableIterator<T> {
  readonly #opener: TreeOpener
  readonly #hasValues: boolean
  readonly #isReverse: boolean
  /** The half-open range that is not yet read. */
  #start: Buffer
  #end: Buffer | null
  #wanted: number
  #batchSize = FIRST_BATCH
  #found: Found<unknown, unknown> | undefined
  #index = 0

  constructor(opener: TreeOpener, range: unknown, hasValues: boolean) {
    const { prefix, gt, gte, lt, lte, reverse = false, limit = Infinity } = checkOptions(range, RANGE_CHECKS)
    opener.checkOpen()
    this.#opener = opener
    this.#hasValues = hasValues
    this.#isReverse = reverse
    this.#wanted = limit
    this.#start = sorted([copyOf(prefix), copyOf(gte), successorOf(gt)]).at(-1) ?? NOTHING
    this.#end = sorted([endOfPrefix(prefix), copyOf(lt), successorOf(lte)]).at(0) ?? null
  }

  /** An entry that cannot be decoded throws, and the next call goes on after it. */
  next(): IteratorResult<T, undefined> {
    this.#opener.checkOpen()
    const found = this.#found !== undefined && this.#index < this.#found.count ? this.#found : this.#load()
    if (found === undefined) return { value: undefined, done: true }
    const index = this.#index++
    const key = found.key(index)
    return { value: (this.#hasValues ? [key, found.value(index)] : key) as T, done: false }
  }

  [Symbol.iterator](): this {
    return this
  }

  #load(): Found<unknown, unknown> | undefined {
    this.#found = undefined
    if (this.#wanted === 0) return undefined
    const most = Math.min(this.#wanted, this.#batchSize)
    const size = hot.scan(this.#opener.id, this.#start, this.#end, +this.#isReverse, most, +this.#hasValues)
    const found = Found.take(this.#opener, size)
    this.#wanted = found.isLast ? 0 : this.#wanted - found.count
    if (found.count === 0) return undefined
    if (this.#wanted > 0) this.#pass(found.keyBytes(found.count - 1))
    this.#index = 0
    return (this.#found = found)
  }

  #pass(key: Buffer): void {
    this.#batchSize = Math.min(4 * this.#batchSize, LARGEST_BATCH)
    if (this.#isReverse) this.#end = Buffer.from(key)
    else this.#start = Buffer.concat([key, ZERO])
  }
}

function sorted(bounds: (Buffer | undefined)[]): Buffer[] {
  return bounds
    .filter((bound: Buffer | undefined): bound is Buffer => bound !== undefined)
    .toSorted(Buffer.compare)
}

function copyOf(key: Key | undefined): Buffer | undefined {
  return key === undefined ? undefined : Buffer.from(key)
}

function successorOf(key: Key | undefined): Buffer | undefined {
  return key === undefined ? undefined : Buffer.concat([Buffer.from(key), ZERO])
}

function endOfPrefix(prefix: Key | undefined): Buffer | undefined {
  const end = copyOf(prefix) ?? NOTHING
  const last = end.findLastIndex((byte: number): boolean => byte < 0xff)
  if (last < 0) return undefined
  end[last]++
  return end.subarray(0, last + 1)
}
