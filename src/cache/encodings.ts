// A cache's encodings: those that a tree has too, and V8's serialization.

import type { Buffer } from 'node:buffer'
import { isDeepStrictEqual } from 'node:util'
import { deserialize, serialize } from 'node:v8'

import { type Encoding, encodingsOf } from '../runtime/encodings'
import { BytekeelError, describe } from '../runtime/errors'
import { checkSize } from '../runtime/text'
import type { CacheOptions } from './options'

/** Each serialization starts with this byte, which is no digit. */
const V8_TAG = 0xff
const COUNTER = /^-?\d{1,16}$/

export function encodingFor(name: Required<CacheOptions>['valueEncoding'], maxValueSize: number): Encoding {
  if (name !== 'v8') return encodingsOf('cache', maxValueSize)[name]
  const encode = (value: unknown): string | Uint8Array => {
    // As its digits, so that it can be incremented.
    if (Number.isSafeInteger(value) && !Object.is(value, -0)) return `${value}`
    const bytes = encodeV8(value)
    checkSize(bytes.length, 'value', maxValueSize)
    return bytes
  }
  return { encode, decode: decodeV8 }
}

/** V8 has several encodings of one value: an array's changes as it is read back. And a whole number has two. */
export function isSameInV8(stored: Buffer, expected: Buffer): boolean {
  try {
    return isDeepStrictEqual(decodeV8(stored), decodeV8(expected))
  } catch {
    return false
  }
}

function encodeV8(value: unknown): Uint8Array {
  if (value === undefined)
    throw new BytekeelError('ERR_ENCODING', 'undefined cannot be stored, since it means absent')
  try {
    return serialize(value)
  } catch (cause) {
    throw new BytekeelError('ERR_ENCODING', `V8 cannot serialize the value ${describe(value)}`, { cause })
  }
}

function decodeV8(bytes: Buffer): unknown {
  if (bytes[0] !== V8_TAG && bytes.length <= 17 && COUNTER.test(bytes.toString()))
    return Number(bytes.toString())
  try {
    return deserialize(bytes)
  } catch (cause) {
    const message =
      "the stored value is not in V8's serialization; open the cache with valueEncoding 'buffer'"
    throw new BytekeelError('ERR_ENCODING', message, { cause })
  }
}
