// The encodings of caches and channels: those that a tree has too, and V8's serialization.

import type { Buffer } from 'node:buffer'
import { isDeepStrictEqual } from 'node:util'
import { deserialize, serialize } from 'node:v8'

import { type Encoding, encodingsOf } from './encodings'
import { BytekeelError, describe } from './errors'
import { checkSize } from './text'

export type ValueEncoding = 'buffer' | 'utf8' | 'json' | 'v8'

/** Each serialization starts with this byte, which is no digit. */
const V8_TAG = 0xff
const COUNTER = /^-?\d{1,16}$/

/** `kind` is what holds the values, for error messages. */
export function encodingFor(kind: string, name: ValueEncoding, maxValueSize: number): Encoding {
  if (name !== 'v8') return encodingsOf(kind, maxValueSize)[name]
  const encode = (value: unknown): string | Uint8Array => {
    // As its digits, so that it can be incremented.
    if (Number.isSafeInteger(value) && !Object.is(value, -0)) return `${value}`
    const bytes = encodeV8(value)
    checkSize(bytes.length, 'value', maxValueSize)
    return bytes
  }
  return { encode, decode: (bytes: Buffer): unknown => decodeV8(bytes, kind) }
}

/** V8 has several encodings of one value: an array's changes as it is read back. And a whole number has two. */
export function isSameInV8(stored: Buffer, expected: Buffer): boolean {
  try {
    return isDeepStrictEqual(decodeV8(stored, 'cache'), decodeV8(expected, 'cache'))
  } catch {
    return false
  }
}

function encodeV8(value: unknown): Uint8Array {
  if (value === undefined)
    throw new BytekeelError('ERR_ENCODING', 'undefined cannot be stored, since it stands for a missing key')
  try {
    return serialize(value)
  } catch (cause) {
    throw new BytekeelError('ERR_ENCODING', `V8 cannot serialize the value ${describe(value)}`, { cause })
  }
}

function decodeV8(bytes: Buffer, kind: string): unknown {
  if (bytes[0] !== V8_TAG && bytes.length <= 17 && COUNTER.test(bytes.toString()))
    return Number(bytes.toString())
  try {
    return deserialize(bytes)
  } catch (cause) {
    const message = `the stored value is not in V8's serialization format; open the ${kind} with valueEncoding 'buffer'`
    throw new BytekeelError('ERR_ENCODING', message, { cause })
  }
}
