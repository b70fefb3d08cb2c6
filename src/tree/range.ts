// Turns the bounds that a caller gives into one half-open range of bytes.

import { Buffer } from 'node:buffer'

import type { Key } from './keys'
import type { RangeOptions } from './options'

/** The keys from `start` up to `end`, which is null if there is no end. */
export type Span = [start: Buffer, end: Buffer | null]

const NOTHING = Buffer.alloc(0)
const ZERO = Buffer.alloc(1)

export function spanOf({ prefix, gt, gte, lt, lte }: RangeOptions): Span {
  const after = (key: Key | undefined): Buffer | undefined =>
    key === undefined ? undefined : successorOf(key)
  return [
    sorted([copyOf(prefix), copyOf(gte), after(gt)]).at(-1) ?? NOTHING,
    sorted([endOfPrefix(prefix), copyOf(lt), after(lte)]).at(0) ?? null,
  ]
}

/** The least key that is greater than this one. */
export function successorOf(key: Key): Buffer {
  return Buffer.concat([typeof key === 'string' ? Buffer.from(key) : key, ZERO])
}

function sorted(bounds: (Buffer | undefined)[]): Buffer[] {
  return bounds
    .filter((bound: Buffer | undefined): bound is Buffer => bound !== undefined)
    .toSorted(Buffer.compare)
}

function copyOf(key: Key | undefined): Buffer | undefined {
  return key === undefined ? undefined : Buffer.from(key)
}

function endOfPrefix(prefix: Key | undefined): Buffer | undefined {
  const end = copyOf(prefix) ?? NOTHING
  const last = end.findLastIndex((byte: number): boolean => byte < 0xff)
  if (last < 0) return undefined
  end[last]++
  return end.subarray(0, last + 1)
}
