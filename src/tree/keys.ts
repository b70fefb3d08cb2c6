// Prepares keys and strings for native calls. A short string is passed as it is, and a longer one as bytes.

import { Buffer } from 'node:buffer'
import { types } from 'node:util'

import { toTarget } from '../runtime/bytes'
import { BytekeelError, describe, invalidType } from '../runtime/errors'
import { native } from '../runtime/native'

/** 0 to 8192 bytes, any bytes, ordered bytewise. A key may be a prefix of another. */
export type Key = string | Uint8Array

const { isUint8Array } = types
const { MAX_KEY_SIZE, MAX_TEXT_LENGTH } = native

export function toKey(key: unknown, name: string): Key {
  if (typeof key === 'string') return toText(key, name, MAX_KEY_SIZE)
  if (!isUint8Array(key)) throw invalidType(name, 'a string or a Uint8Array', key)
  checkSize(key.length, name, MAX_KEY_SIZE)
  return toTarget(key, name)
}

export function toText(text: string, name: string, mostBytes: number): string | Uint8Array {
  // UTF-8 replaces every lone surrogate with the same character, so two different strings could become one.
  if (!text.isWellFormed()) {
    throw new BytekeelError(
      'ERR_ENCODING',
      `${name} ${describe(text)} is not well-formed Unicode; pass bytes`,
    )
  }
  if (text.length <= MAX_TEXT_LENGTH) return text
  checkSize(Buffer.byteLength(text), name, mostBytes)
  return Buffer.from(text)
}

export function checkSize(size: number, name: string, most: number): void {
  if (size > most)
    throw new BytekeelError('ERR_DATA_TOO_LARGE', `${name} has ${size} bytes; the most is ${most}`)
}
