// Memory for small values. Each value is a slice of one larger buffer, the slab, as small Buffers are slices of
// Node's pool. A native call writes the value straight into the slab, so its size need not be known first.

import { Buffer } from 'node:buffer'
import { markAsUntransferable } from 'node:worker_threads'

import { allocate, BufferOver } from './bytes'
import type { Key } from './text'

/** What a value is read from. */
export interface ValueSource {
  readonly id: number
  readonly opener: { readonly subject: string }
}

/** Returns the value's size, -1 if the key is absent, or less if it would have had to wait. */
type Get = (id: number, key: Key, target: Uint8Array, from: number) => number

const SLAB_BYTES = 2 ** 14
/** A larger value gets a buffer of its own. */
const MAX_SLICE_BYTES = SLAB_BYTES / 4

let slab: Buffer = Buffer.alloc(0)
let memory: ArrayBufferLike = slab.buffer
let used = 0

/** Returns undefined if the key is absent, and null if `get` would have had to wait. */
export function readValue(source: ValueSource, key: Key, get: Get): Buffer | undefined | null {
  const size = get(source.id, key, slab, used)
  if (size < 0) return nothing(size)
  return used + size <= slab.length ? take(size) : readAgain(source, key, get, size)
}

function nothing(answer: number): undefined | null {
  return answer < -1 ? null : undefined
}

function take(size: number): Buffer {
  const value = new BufferOver(memory, used, size)
  used += (size + 7) & ~7
  return value
}

/**
 * Reads a value that did not fit. Another thread may enlarge it between two calls, so this loops. The loop ends,
 * because each retry has more room and a value's size is limited.
 */
function readAgain(source: ValueSource, key: Key, get: Get, size: number): Buffer | undefined | null {
  if (size <= MAX_SLICE_BYTES) {
    slab = allocate(SLAB_BYTES, source.opener.subject, Buffer.allocUnsafeSlow)
    memory = slab.buffer
    used = 0
    // Transferring one value's buffer would empty its neighbours.
    markAsUntransferable(memory)
    size = get(source.id, key, slab, 0)
    if (size <= SLAB_BYTES) return size < 0 ? nothing(size) : take(size)
  }
  for (;;) {
    const room = allocate(size, source.opener.subject, Buffer.allocUnsafeSlow)
    size = get(source.id, key, room, 0)
    if (size <= room.length) return size < 0 ? nothing(size) : room.subarray(0, size)
  }
}
