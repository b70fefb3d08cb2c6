// Reads and writes of many keys, packed so that one native call serves hundreds.

import type { Buffer } from 'node:buffer'

import { native, sharedWords } from '../runtime/native'
import { pack, packShortAscii, SCRATCH_BYTES, scratchMemory, takeValues } from '../runtime/packing'
import { readValue } from '../runtime/slab'
import { hot } from './hot-calls'
import { type Key, MAX_KEY_SIZE, toSoughtKey } from './keys'
import type { CacheOpener } from './opener'

const { MAX_BATCHED_VALUE_SIZE, MAX_SIZES, SIZES_WORD } = native
const LAST_WRITE_AT = SCRATCH_BYTES - MAX_KEY_SIZE - MAX_BATCHED_VALUE_SIZE
const lifetimes = new Float64Array(MAX_SIZES / 2)
const lifetimeBytes = new Uint8Array(lifetimes.buffer)

/** Three arrays rather than an object for each entry. */
export interface Writes {
  keys: Key[]
  values: (string | Uint8Array)[]
  ttls: number[]
}

/** The array must be a plain one, so that no user's code can run while the scratch memory is in use. */
export function readMany(opener: CacheOpener, keys: unknown[]): (Buffer | undefined)[] {
  const { input, output } = scratchMemory()
  const values: (Buffer | undefined | null)[] = Array(keys.length)
  // Only as many keys are packed as are likely to be answered, or long values would have them packed again and again.
  for (let first = 0, most = MAX_SIZES; first < keys.length;) {
    const count = packKeys(keys, first, Math.min(most, keys.length - first), input)
    const done = hot.getMany(opener.id, input, count, output)
    takeValues(values, first, done, opener.subject)
    for (const end = first + done; first < end; first++) {
      if (values[first] === null)
        values[first] = readValue({ id: opener.id, opener }, toSoughtKey(keys[first]), hot.get) ?? undefined
    }
    most = Math.min(2 * done, MAX_SIZES)
  }
  return values as (Buffer | undefined)[]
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

/** The writes have been checked. */
export function writeMany(opener: CacheOpener, writes: Writes): void {
  const { input } = scratchMemory()
  for (let next = 0; next < writes.keys.length;) {
    const count = packWrites(writes, next, input)
    if (count > 0) opener.afterWrite(hot.setMany(opener.id, input, count, lifetimeBytes))
    else opener.afterWrite(hot.set(opener.id, writes.keys[next], writes.values[next], writes.ttls[next]))
    next += Math.max(count, 1)
  }
}

/** Returns how many it has packed. It stops at a long value. */
function packWrites({ keys, values, ttls }: Writes, first: number, input: Buffer): number {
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
