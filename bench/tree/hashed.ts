// Keys in no order, and values that do not compress.

import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'

const NOISE = randomBytes(2 ** 22)
const DIGITS = Buffer.from('0123456789abcdef')
const KEY = Buffer.from('00000000-0000-0000-0000-000000000000')

/** A different number for each index, by MurmurHash3's last step. */
export function scrambled(index: number): number {
  const once = Math.imul(index ^ (index >>> 16), 0x85eb_ca6b)
  const twice = Math.imul(once ^ (once >>> 13), 0xc2b2_ae35)
  return (twice ^ (twice >>> 16)) >>> 0
}

/** It has the shape of a UUID. */
export function keyOf(index: number): string {
  for (let at = 0, digits = 0, word = index; at < KEY.length; at++) {
    if (KEY[at] === 0x2d) continue
    if (digits % 8 === 0) word = scrambled(word + digits)
    KEY[at] = DIGITS[(word >>> (4 * (digits++ % 8))) & 15]
  }
  return KEY.toString('latin1')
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
