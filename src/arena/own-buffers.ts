// Memory for received messages that are too large for a slab.

import type { Buffer } from 'node:buffer'

import { allocate } from '../runtime/bytes'
import { native } from '../runtime/native'

/** So many bytes within so long are a stream, whose page faults would cost more than its copies. */
const STREAM_BYTES = 64 * 2 ** 20
const STREAM_MS = 1000

let allocatedBytes = 0
let countedSince = performance.now()

export function allocateOwn(size: number, subject: string): Buffer {
  allocatedBytes += size
  if (allocatedBytes >= STREAM_BYTES) {
    if (performance.now() - countedSince < STREAM_MS) native.keepFreedMemory()
    allocatedBytes = 0
    countedSince = performance.now()
  }
  return allocate(size, subject)
}
