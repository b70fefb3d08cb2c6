// Reads and writes of many keys, packed so that one native call serves hundreds.

import { Buffer } from 'node:buffer'

import { BufferOver } from '../runtime/bytes'
import { native, sharedWords } from '../runtime/native'
import { allocateResult, MAX_SLICE_BYTES, readValue } from '../runtime/slab'
import { allocateForSlices } from '../runtime/transfers'
import { hot } from './hot-calls'
import { type Key, MAX_KEY_SIZE, toSoughtKey } from './keys'
import type { CacheOpener } from './opener'

const { ABSENT_SIZE, MAX_BATCHED_VALUE_SIZE, MAX_SIZES, SIZES_WORD } = native
/** The values of one native call share one allocation, which any of them keeps alive. */
const SCRATCH_BYTES = 2 ** 16
const LAST_WRITE_AT = SCRATCH_BYTES - MAX_KEY_SIZE - MAX_BATCHED_VALUE_SIZE
/** Up to this length, a loop copies a string faster than a call into Node does. */
const MAX_LOOPED_LENGTH = 40
/** V8 has many kinds of string, and would look each of these up anew for every one. */
const { charCodeAt } = String.prototype
const { set: setBytes } = Uint8Array.prototype

/** Three arrays rather than an object for each entry. */
export interface Writes {
  keys: Key[]
  values: (string | Uint8Array)[]
  ttls: number[]
}

interface Scratch {
  input: Buffer
  output: Buffer
  lifetimes: Float64Array
  lifetimeBytes: Uint8Array
}

let scratch: Scratch | undefined

/** The array must be a plain one, so that no user's code can run while the scratch memory is in use. */
export function readMany(opener: CacheOpener, keys: unknown[]): (Buffer | undefined)[] {
  const { input, output } = (scratch ??= newScratch())
  const values: (Buffer | undefined)[] = Array(keys.length)
  // Only as many keys are packed as are likely to be answered, or long values would have them packed again and again.
  for (let first = 0, most = MAX_SIZES; first < keys.length;) {
    const count = packKeys(keys, first, Math.min(most, keys.length - first), input)
    const done = hot.getMany(opener.id, input, count, output)
    takeValues(opener, keys, [first, done], output, values)
    first += done
    most = Math.min(2 * done, MAX_SIZES)
  }
  return values
}

/** Returns how many it has packed. */
function packKeys(keys: unknown[], first: number, most: number, input: Buffer): number {
  let count = 0
  for (let used = 0; count < most && used < SCRATCH_BYTES - MAX_KEY_SIZE; count++) {
    const key = keys[first + count]
    let size = typeof key === 'string' ? packShortAscii(key, input, used) : -1
    if (size < 0) {
      const checked = toSoughtKey(key)
      // Any key that is too long misses, so the rest of it can be left out.
      size = pack(checked.length > MAX_KEY_SIZE ? checked.slice(0, MAX_KEY_SIZE + 1) : checked, input, used)
    }
    sharedWords[SIZES_WORD + count] = size
    used += size
  }
  return count
}

function takeValues(
  opener: CacheOpener,
  keys: unknown[],
  [first, count]: [number, number],
  output: Buffer,
  values: (Buffer | undefined)[],
): void {
  let total = 0
  for (let index = 0; index < count; index++) {
    const size = sharedWords[SIZES_WORD + index]
    if (size <= MAX_BATCHED_VALUE_SIZE) total += (size + 7) & ~7
  }
  const copy = (total < MAX_SLICE_BYTES && total > 0 ? allocateResult : allocateForSlices)(
    total,
    opener.subject,
  )
  output.copy(copy, 0, 0, total)
  const { buffer, byteOffset } = copy
  for (let index = 0, at = byteOffset; index < count; index++) {
    const size = sharedWords[SIZES_WORD + index]
    if (size <= MAX_BATCHED_VALUE_SIZE) {
      values[first + index] = new BufferOver(buffer, at, size)
      at += (size + 7) & ~7
    } else if (size === ABSENT_SIZE) values[first + index] = undefined
    else
      values[first + index] =
        readValue({ id: opener.id, opener }, toSoughtKey(keys[first + index]), hot.get) ?? undefined
  }
}

/** The writes have been checked. */
export function writeMany(opener: CacheOpener, writes: Writes): void {
  const { input, lifetimeBytes } = (scratch ??= newScratch())
  for (let next = 0; next < writes.keys.length;) {
    const count = packWrites(writes, next, scratch)
    if (count > 0) opener.afterWrite(hot.setMany(opener.id, input, count, lifetimeBytes))
    else opener.afterWrite(hot.set(opener.id, writes.keys[next], writes.values[next], writes.ttls[next]))
    next += Math.max(count, 1)
  }
}

/** Returns how many it has packed. It stops at a long value. */
function packWrites({ keys, values, ttls }: Writes, first: number, { input, lifetimes }: Scratch): number {
  const most = Math.min(keys.length - first, lifetimes.length)
  let count = 0
  for (let used = 0; count < most && used <= LAST_WRITE_AT; count++) {
    const value = values[first + count]
    if (typeof value !== 'string' && value.length > MAX_BATCHED_VALUE_SIZE) break
    const keySize = pack(keys[first + count], input, used)
    const valueSize = pack(value, input, used + keySize)
    sharedWords[SIZES_WORD + 2 * count] = keySize
    sharedWords[SIZES_WORD + 2 * count + 1] = valueSize
    lifetimes[count] = ttls[first + count]
    used += keySize + valueSize
  }
  return count
}

/** Returns the number of bytes. A string that has been checked has at most 4,096. */
function pack(data: string | Uint8Array, target: Buffer, at: number): number {
  if (typeof data !== 'string') return (setBytes.call(target, data, at), data.length)
  const size = packShortAscii(data, target, at)
  return size < 0 ? target.write(data, at) : size
}

/** Returns -1 for any other string. */
function packShortAscii(text: string, target: Buffer, at: number): number {
  const { length } = text
  if (length > MAX_LOOPED_LENGTH) return -1
  let bits = 0
  for (let index = 0; index < length; index++) bits |= target[at + index] = charCodeAt.call(text, index)
  return bits < 0x80 ? length : -1
}

function newScratch(): Scratch {
  const lifetimes = new Float64Array(MAX_SIZES / 2)
  const [input, output] = [Buffer.alloc(SCRATCH_BYTES), Buffer.alloc(SCRATCH_BYTES)]
  return { input, output, lifetimes, lifetimeBytes: new Uint8Array(lifetimes.buffer) }
}
