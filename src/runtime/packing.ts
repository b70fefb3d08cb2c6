// Many keys or values in one array, so that one native call serves hundreds. Their sizes are in the shared words.

import { Buffer } from 'node:buffer'

import { BufferOver } from './bytes'
import { native, sharedWords } from './native'
import { allocateResult, MAX_SLICE_BYTES } from './slab'
import { allocateForSlices } from './transfers'

const { ABSENT_SIZE, MAX_BATCHED_VALUE_SIZE, SIZES_WORD } = native
/** The values of one native call share one allocation, which any of them keeps alive. */
export const SCRATCH_BYTES: number = 2 ** 16
/** Up to this length, a loop copies a string faster than a call into Node does. */
const MAX_LOOPED_LENGTH = 40
/** V8 has many kinds of string, and would look each of these up anew for every one. */
const { charCodeAt } = String.prototype
const { set: setBytes } = Uint8Array.prototype

let scratch: { input: Buffer; output: Buffer } | undefined

/** No user's code may run while it is in use. */
export function scratchMemory(): { input: Buffer; output: Buffer } {
  return (scratch ??= { input: Buffer.alloc(SCRATCH_BYTES), output: Buffer.alloc(SCRATCH_BYTES) })
}

/** Returns the number of bytes. They must fit. */
export function pack(data: string | Uint8Array, target: Buffer, at: number): number {
  if (typeof data !== 'string') return (setBytes.call(target, data, at), data.length)
  const size = packShortAscii(data, target, at)
  return size < 0 ? target.write(data, at) : size
}

/** Returns -1 for any other string. */
export function packShortAscii(text: string, target: Buffer, at: number): number {
  const { length } = text
  if (length > MAX_LOOPED_LENGTH) return -1
  let bits = 0
  for (let index = 0; index < length; index++) bits |= target[at + index] = charCodeAt.call(text, index)
  return bits < 0x80 ? length : -1
}

/** Copies what a native call has read into `values`, from `first` on. One that was too long for it becomes null. */
export function takeValues(
  values: (Buffer | undefined | null)[],
  first: number,
  count: number,
  subject: string,
): void {
  let total = 0
  for (let index = 0; index < count; index++) {
    const size = sharedWords[SIZES_WORD + index]
    if (size <= MAX_BATCHED_VALUE_SIZE) total += (size + 7) & ~7
  }
  const copy = (total < MAX_SLICE_BYTES && total > 0 ? allocateResult : allocateForSlices)(total, subject)
  scratchMemory().output.copy(copy, 0, 0, total)
  const { buffer, byteOffset } = copy
  for (let index = 0, at = byteOffset; index < count; index++) {
    const size = sharedWords[SIZES_WORD + index]
    if (size <= MAX_BATCHED_VALUE_SIZE) {
      values[first + index] = new BufferOver(buffer, at, size)
      at += (size + 7) & ~7
    } else values[first + index] = size === ABSENT_SIZE ? undefined : null
  }
}
