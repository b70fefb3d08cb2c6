// Reads records in batches. The records of a batch are slices of one fresh buffer, just as small Buffers are slices of
// Node's pool.

import { allocate, BufferOver } from '../runtime/bytes'
import { BytekeelError } from '../runtime/errors'
import { outcomeOf } from '../runtime/jobs'
import { native } from '../runtime/native'
import { allocateResult } from '../runtime/slab'
import { forbidTransfer } from '../runtime/transfers'
import type { LogOpener } from './opener'

/** One record, as reading gives it. */
export interface LogRecord {
  /** What put() or append() returned. */
  address: number
  /** Where to resume reading after this record. */
  next: number
  /** The bytes that were written. */
  data: Buffer
}

const { INDEX_ENTRY_WORDS } = native
const BATCH_BYTES = 2 ** 16
/** The smallest frame that a record can have. It bounds the number of records in a batch. */
const LEAST_RECORD_BYTES = 16
/** Read this far past a large record, to get the next header and so the next record's size. */
const LOOK_AHEAD_BYTES = 8
const NO_WORDS = new Uint32Array()
const singleIndex = new Uint32Array(2 * INDEX_ENTRY_WORDS)

export function readRecord(opener: LogOpener, address: number): Buffer | undefined {
  const room = native.roomForRecord(opener.id, address)
  if (room === 0) return undefined
  const bytes = allocateResult(room, opener.subject)
  try {
    native.readBatch(opener.id, address, address + room, bytes, singleIndex)
  } catch (error) {
    // Another thread or process trimmed the record between the two calls.
    if (error instanceof BytekeelError && error.code === 'ERR_NOT_FOUND') return undefined
    throw error
  }
  if (singleIndex[0] === INDEX_ENTRY_WORDS) return undefined
  return bytes.subarray(singleIndex[INDEX_ENTRY_WORDS + 2], singleIndex[INDEX_ENTRY_WORDS + 3])
}

export class Cursor implements IterableIterator<LogRecord> {
  readonly #until: number
  readonly #opener: LogOpener
  #unread: number
  #isOnFrame = false
  #wantedBytes = 0
  #batchAddress = 0
  #memory: ArrayBufferLike = NO_WORDS.buffer
  #index: Uint32Array = NO_WORDS
  #word = 0
  #usedWords = 0

  constructor(opener: LogOpener, from: number, until: number) {
    this.#opener = opener
    this.#unread = from
    this.#until = until
  }

  /** Where the next batch starts. */
  get unread(): number {
    return this.#unread
  }

  /** Whether take() has a record without reading. */
  get isLoaded(): boolean {
    return this.#word < this.#usedWords
  }

  next(): IteratorResult<LogRecord, undefined> {
    this.#opener.checkOpen()
    while (!this.isLoaded) if (!this.#load()) return { value: undefined, done: true }
    return { value: this.take(), done: false }
  }

  take(): LogRecord {
    const index = this.#index
    const word = this.#word
    const start = index[word + 2]
    this.#word = word + INDEX_ENTRY_WORDS
    return {
      address: this.#batchAddress + index[word],
      next: this.#batchAddress + index[word + 1],
      data: new BufferOver(this.#memory, start, index[word + 3] - start),
    }
  }

  /** Reads the next durable batch on another thread, whatever `until` is. Resolves with false if there is none yet. */
  async loadDurable(): Promise<boolean> {
    const job = native.followLog(this.#opener.id, this.#unread, this.#isOnFrame, this.#batchBytes())
    const [bytes, index] = await outcomeOf<Buffer[]>(job)
    this.#index = new Uint32Array(
      index.buffer,
      index.byteOffset,
      index.length / Uint32Array.BYTES_PER_ELEMENT,
    )
    this.#isOnFrame ||= bytes.length > 0
    this.#adopt(bytes)
    return bytes.length > 0
  }

  /** Reads the next batch, which may hold no record. Returns false if nothing is left before `until`. */
  #load(): boolean {
    if (!this.#isOnFrame && this.#unread < this.#until) {
      this.#unread = native.seekLog(this.#opener.id, this.#unread)
      this.#isOnFrame = true
    }
    const size = Math.min(this.#until - this.#unread, this.#batchBytes())
    if (size <= 0) return false
    const words = (2 + Math.floor(Math.min(size, BATCH_BYTES) / LEAST_RECORD_BYTES)) * INDEX_ENTRY_WORDS
    if (this.#index.length < words) this.#index = new Uint32Array(words)
    const bytes = allocate(size, this.#opener.subject)
    native.readBatch(this.#opener.id, this.#unread, this.#until, bytes, this.#index)
    this.#adopt(bytes)
    return true
  }

  #batchBytes(): number {
    return Math.max(BATCH_BYTES, this.#wantedBytes + LOOK_AHEAD_BYTES)
  }

  #adopt(bytes: Buffer): void {
    this.#batchAddress = this.#unread
    this.#word = INDEX_ENTRY_WORDS
    this.#usedWords = this.#index[0]
    this.#unread += this.#index[1]
    this.#wantedBytes = this.#index[2]
    this.#memory = bytes.buffer
    if (this.#usedWords > 2 * INDEX_ENTRY_WORDS) forbidTransfer(bytes.buffer)
  }

  [Symbol.iterator](): this {
    return this
  }
}
