// The entries that one native call has gathered. They are slices of one buffer. If the keys are ASCII text, they are
// slices of one string.

import { Buffer } from 'node:buffer'

import { BufferOver } from '../runtime/bytes'
import { native } from '../runtime/native'
import { allocateResult, copyOf, MAX_SLICE_BYTES } from '../runtime/slab'
import { forbidTransfer } from '../runtime/transfers'
import { hot } from './hot-calls'
import type { TreeOpener } from './opener'

const { BATCH_BYTES, BATCH_HEAD_WORDS, HAS_ASCII_KEYS, IS_LAST } = native
const WORD_BYTES = 4
/** The longest string that keys are sliced from. It is limited because a slice keeps its whole string alive. */
const MAX_TEXT_BYTES = 2 ** 16

const REUSED_MEMORY = new ArrayBuffer(MAX_TEXT_BYTES)
const REUSED_BYTES = Buffer.from(REUSED_MEMORY)
const REUSED_WORDS = new Uint32Array(REUSED_MEMORY)

export class Found<K, V> {
  readonly count: number
  readonly isLast: boolean
  readonly #opener: TreeOpener
  readonly #bytes: Buffer
  readonly #memory: ArrayBufferLike
  readonly #words: Uint32Array
  /** Where the bytes, the keys and the values start within the memory. */
  readonly #at: number
  readonly #keysAt: number
  readonly #valuesAt: number
  readonly #isAscii: boolean
  #text = ''
  /** Where `#text` starts, as an offset into the keys' bytes. */
  #textAt = 0

  private constructor(
    opener: TreeOpener,
    bytes: Buffer,
    memory: ArrayBufferLike,
    at: number,
    words: Uint32Array,
  ) {
    this.count = words[0]
    this.isLast = (words[1] & IS_LAST) !== 0
    this.#opener = opener
    this.#bytes = bytes
    this.#memory = memory
    this.#at = at
    this.#words = words
    this.#keysAt = at + (BATCH_HEAD_WORDS + 2 * this.count) * WORD_BYTES
    this.#valuesAt = this.#keysAt + this.#keyStart(this.count)
    this.#isAscii = opener.hasTextKeys && (words[1] & HAS_ASCII_KEYS) !== 0
  }

  /** Copies the entries into a new buffer. `size` is what the gathering call returned. */
  static take<K, V>(opener: TreeOpener, size: number): Found<K, V> {
    const bytes = allocateResult(size, opener.subject)
    hot.takeBatch(bytes)
    // A slab is marked already.
    return size < MAX_SLICE_BYTES ? Found.#over(opener, bytes) : Found.adopt(opener, bytes)
  }

  /** Takes over a buffer that holds a batch, such as one that a job gave. */
  static adopt<K, V>(opener: TreeOpener, bytes: Buffer): Found<K, V> {
    forbidTransfer(bytes.buffer)
    return Found.#over(opener, bytes)
  }

  static #over<K, V>(opener: TreeOpener, bytes: Buffer): Found<K, V> {
    const { buffer, byteOffset, length } = bytes
    return new Found(opener, bytes, buffer, byteOffset, new Uint32Array(buffer, byteOffset, length >>> 2))
  }

  /**
   * Like take(), for keys without values. Keys that become strings do not refer to the buffer, so one buffer is
   * reused for them. The caller must read all the keys before the next call.
   */
  static borrow<K>(opener: TreeOpener, size: number): Found<K, never> {
    if (size > MAX_TEXT_BYTES || !opener.hasTextKeys) return Found.take(opener, size)
    hot.takeBatch(REUSED_BYTES)
    return new Found(opener, REUSED_BYTES, REUSED_MEMORY, 0, REUSED_WORDS)
  }

  /** Calls must come in rising order of the index. */
  key(index: number): K {
    if (!this.#isAscii) {
      const bytes = this.keyBytes(index)
      return this.#opener.keys.decode(this.#opener.hasTextKeys ? bytes : this.#toKeep(bytes), 'key') as K
    }
    const start = this.#keyStart(index)
    const end = this.#words[BATCH_HEAD_WORDS + 2 * index]
    if (end > this.#textAt + this.#text.length) this.#readText(start)
    return this.#text.slice(start - this.#textAt, end - this.#textAt) as K
  }

  keyBytes(index: number): Buffer {
    const start = this.#keyStart(index)
    return new BufferOver(this.#memory, this.#keysAt + start, this.#keyStart(index + 1) - start)
  }

  value(index: number): V {
    return this.#opener.values.decode(this.valueBytes(index), 'value') as V
  }

  valueBytes(index: number): Buffer {
    const word = BATCH_HEAD_WORDS + 2 * index + 1
    const start = index === 0 ? 0 : this.#words[word - 2]
    return this.#toKeep(new BufferOver(this.#memory, this.#valuesAt + start, this.#words[word] - start))
  }

  isPrefix(index: number): boolean {
    return this.#words[BATCH_HEAD_WORDS + 2 * index + 1] !== 0
  }

  /** A slice keeps its whole buffer alive. So a lesser part of a large batch is copied. */
  #toKeep(slice: Buffer): Buffer {
    const { length } = this.#bytes
    return length <= BATCH_BYTES || 2 * slice.length > length ? slice : copyOf(slice, this.#opener.subject)
  }

  #keyStart(index: number): number {
    return index === 0 ? 0 : this.#words[BATCH_HEAD_WORDS + 2 * index - 2]
  }

  #readText(start: number): void {
    const from = this.#keysAt + start - this.#at
    const length = Math.min(this.#valuesAt - this.#keysAt - start, MAX_TEXT_BYTES)
    this.#text = this.#bytes.toString('latin1', from, from + length)
    this.#textAt = start
  }
}
