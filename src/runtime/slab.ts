// Memory for small results. Each is a slice of one larger buffer, the slab. Node's own pool will not do, since a web
// byte stream can empty it. A native call can write a value straight into the slab, so its size need not be known first.

import { Buffer } from 'node:buffer'

import { allocate, BufferOver } from './bytes'
import type { Key } from './text'
import { allocateForSlices } from './transfers'

/** What a value is read from. */
export interface ValueSource {
  readonly id: number
  readonly opener: { readonly subject: string }
}

/** Returns the value's size, -1 if the key is absent, or less if it would have had to wait. */
type Get = (id: number, key: Key, target: Uint8Array, from: number) => number

const SLAB_BYTES = 2 ** 14
/** A larger value gets a buffer of its own. */
export const MAX_SLICE_BYTES: number = SLAB_BYTES / 4

export class Slab {
  /** Empty before the first `renew`, and once a user has detached it. */
  bytes: Buffer = Buffer.alloc(0)
  used: number = 0
  #memory: ArrayBufferLike = this.bytes.buffer
  readonly #size: number

  constructor(size: number) {
    this.#size = size
  }

  renew(subject: string): void {
    this.bytes = allocateForSlices(this.#size, subject)
    this.#memory = this.bytes.buffer
    this.used = 0
  }

  /** The next bytes, which must fit. Each slice starts at a multiple of 8. */
  cut(size: number): Buffer {
    const start = this.used
    this.used = (start + size + 7) & ~7
    return new BufferOver(this.#memory, start, size)
  }
}

const slab = new Slab(SLAB_BYTES)

/** Uninitialised bytes, for a result whose size is known. */
export function allocateResult(size: number, subject: string): Buffer {
  if (size >= MAX_SLICE_BYTES || size === 0) return allocate(size, subject)
  if (slab.used + size > slab.bytes.length) slab.renew(subject)
  return slab.cut(size)
}

export function copyOf(bytes: Uint8Array, subject: string): Buffer {
  const copy = allocateResult(bytes.length, subject)
  copy.set(bytes)
  return copy
}

/** Returns undefined if the key is absent, and null if `get` would have had to wait. */
export function readValue(source: ValueSource, key: Key, get: Get): Buffer | undefined | null {
  if (slab.bytes.length === 0) slab.renew(source.opener.subject)
  const size = get(source.id, key, slab.bytes, slab.used)
  if (size < 0) return nothing(size)
  return slab.used + size <= slab.bytes.length ? slab.cut(size) : readAgain(source, key, get, size)
}

function nothing(answer: number): undefined | null {
  return answer < -1 ? null : undefined
}

/**
 * Reads a value that did not fit. Another thread may enlarge it between two calls, so this loops. The loop ends,
 * because each retry has more room and a value's size is limited.
 */
function readAgain(source: ValueSource, key: Key, get: Get, size: number): Buffer | undefined | null {
  if (size <= MAX_SLICE_BYTES) {
    slab.renew(source.opener.subject)
    size = get(source.id, key, slab.bytes, 0)
    if (size <= SLAB_BYTES) return size < 0 ? nothing(size) : slab.cut(size)
  }
  for (;;) {
    const room = allocate(size, source.opener.subject)
    size = get(source.id, key, room, 0)
    if (size <= room.length) return size < 0 ? nothing(size) : room.subarray(0, size)
  }
}
