// The name of a blob, and its forms: bytes, string, JSON and structured clone.

import { types } from 'node:util'

import { numberIn } from '../runtime/arguments'
import { BytekeelError, describe } from '../runtime/errors'

/** A Handle, or whatever it became on its way through JSON, postMessage, child.send or a socket. */
export type HandleLike =
  string | Uint8Array | Pick<Handle, 'pageId' | 'offset' | 'size' | 'generation' | 'timestamp'>

const WORD = 2 ** 32
const BASE64URL = /^[\w-]{32}$/
const checkTtl = numberIn(0, Infinity)

/** Names one blob. Immutable; 24 bytes on the wire. */
export class Handle {
  /** The size of a handle on the wire. */
  static readonly byteLength: 24 = 24 as const

  // Own enumerable properties, so that a structured clone carries them.
  /** The id of the blob's chunk. */
  declare readonly pageId: number
  /** Where the payload starts in that chunk's data. */
  declare readonly offset: number
  /** The payload's size in bytes. */
  declare readonly size: number
  /** The chunk's generation when the blob was written. */
  declare readonly generation: number
  /** Milliseconds since the Unix epoch. */
  declare readonly timestamp: number

  // Kept as two words: a number cannot hold every 64-bit timestamp, and any 24 bytes must survive a round trip.
  readonly #timeLow: number
  readonly #timeHigh: number

  private constructor(
    pageId: number,
    offset: number,
    size: number,
    generation: number,
    low: number,
    high: number,
  ) {
    this.pageId = pageId
    this.offset = offset
    this.size = size
    this.generation = generation
    this.timestamp = high * WORD + low
    this.#timeLow = low | 0
    this.#timeHigh = high | 0
    Object.freeze(this)
  }

  /** Reads a handle from exactly 24 bytes. Throws ERR_INVALID_HANDLE for any other length. */
  static fromBytes(bytes: ArrayBufferView): Handle {
    if (!ArrayBuffer.isView(bytes) || lengthOf(bytes) !== Handle.byteLength) throw notAHandle(bytes)
    const view = new DataView(bytes.buffer, bytes.byteOffset, Handle.byteLength)
    const word = (index: number): number => view.getUint32(4 * index, true)
    return new Handle(word(0), word(1), word(2), word(3), word(4), word(5))
  }

  /** Converts any HandleLike to a Handle. Throws ERR_INVALID_HANDLE for anything else. */
  static from(value: HandleLike): Handle {
    if (typeof value === 'object' && value !== null) {
      if (#timeLow in value) return value
      return ArrayBuffer.isView(value) ? Handle.fromBytes(value) : Handle.#fromObject(value)
    }
    if (typeof value !== 'string' || !BASE64URL.test(value)) throw notAHandle(value)
    return Handle.fromBytes(Buffer.from(value, 'base64url'))
  }

  static #fromObject(value: object): Handle {
    if (types.isAnyArrayBuffer(value) && value.byteLength > 0) return Handle.fromBytes(new DataView(value))
    const { pageId, offset, size, generation, timestamp, type, data } = value as Record<string, unknown>
    // What JSON makes of `toBytes()`.
    if (type === 'Buffer' && Array.isArray(data) && data.every(isByte))
      return Handle.fromBytes(Buffer.from(data))
    if (isWord(pageId) && isWord(offset) && isWord(size) && isWord(generation) && isTimestamp(timestamp)) {
      return new Handle(pageId, offset, size, generation, timestamp >>> 0, Math.floor(timestamp / WORD))
    }
    throw notAHandle(value)
  }

  /** @internal */
  static fromWords(words: Uint32Array): Handle {
    return new Handle(words[0], words[1], words[2], words[3], words[4], words[5])
  }

  /** @internal */
  toWords(words: Uint32Array): void {
    words[0] = this.pageId
    words[1] = this.offset
    words[2] = this.size
    words[3] = this.generation
    words[4] = this.#timeLow
    words[5] = this.#timeHigh
  }

  /** The time since the blob was created, by the wall clock; never negative. */
  ageMs(): number {
    return Math.max(0, Date.now() - this.timestamp)
  }

  /** Whether the blob is older than `ttlMs`, by the wall clock. Only the arena knows whether it is still there. */
  isExpired(ttlMs: number): boolean {
    return this.ageMs() > checkTtl(ttlMs, 'ttlMs')
  }

  /** Whether both name the same blob. */
  equals(other: HandleLike): boolean {
    return this.toBytes().equals(Handle.from(other).toBytes())
  }

  /** The 24 bytes. */
  toBytes(): Buffer {
    // Avoid Node's pool of small Buffers: a structured clone would copy the whole pool.
    const words = new Uint32Array(Handle.byteLength / 4)
    this.toWords(words)
    return Buffer.from(words.buffer)
  }

  /** The 24 bytes as base64url. */
  toString(): string {
    return this.toBytes().toString('base64url')
  }

  /** The same as toString(). */
  toJSON(): string {
    return this.toString()
  }
}

/** Returns 0 for a detached view. A detached DataView's own `byteLength` would throw. */
function lengthOf(view: ArrayBufferView): number {
  return view.buffer.byteLength === 0 ? 0 : view.byteLength
}

function isByte(value: unknown): value is number {
  return isWord(value) && value < 256
}

function isWord(value: unknown): value is number {
  return typeof value === 'number' && value >>> 0 === value
}

function isTimestamp(value: unknown): value is number {
  return typeof value === 'number' && Number.isInteger(value) && value >= 0 && value < WORD * WORD
}

function notAHandle(value: unknown): BytekeelError {
  const message = `${describe(value)} is not a handle: pass a Handle, or its 24 bytes, string or clone`
  return new BytekeelError('ERR_INVALID_HANDLE', message)
}
