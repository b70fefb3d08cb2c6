// Keys in no order, and values that do not compress.

import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'

const NOISE = randomBytes(2 ** 22)
const HEX: string[] = Array.from({ length: 2 ** 16 }, (_: unknown, at: number): string =>
  at.toString(16).padStart(4, '0'),
)

/** A different number for each index, by MurmurHash3's last step. */
export function scrambled(index: number): number {
  const once = Math.imul(index ^ (index >>> 16), 0x85eb_ca6b)
  const twice = Math.imul(once ^ (once >>> 13), 0xc2b2_ae35)
  return (twice ^ (twice >>> 16)) >>> 0
}

/** It has the shape of a UUID. */
export function keyOf(index: number): string {
  const a = scrambled(index)
  const b = scrambled(a + 1)
  const c = scrambled(b + 1)
  const d = scrambled(c + 1)
  return [
    HEX[a >>> 16] + HEX[a & 0xffff],
    HEX[b >>> 16],
    HEX[b & 0xffff],
    HEX[c >>> 16],
    HEX[c & 0xffff] + HEX[d >>> 16] + HEX[d & 0xffff],
  ].join('-')
}

/** Each version of a key's value differs. */
export function valueOf(index: number, bytes: number, version: number = 0): Buffer {
  const start = startOf(index, bytes, version)
  return NOISE.subarray(start, start + bytes)
}

export function checkValue(
  found: Buffer | undefined,
  index: number,
  bytes: number,
  version: number = 0,
): void {
  const start = startOf(index, bytes, version)
  assert(
    found?.length === bytes && found[0] === NOISE[start] && found[bytes - 1] === NOISE[start + bytes - 1],
  )
}

function startOf(index: number, bytes: number, version: number): number {
  return scrambled(index + version * 0x1000_0001) % (NOISE.length - bytes)
}
