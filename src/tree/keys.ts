// Prepares keys and strings for native calls. A short string is passed as it is, and a longer one as bytes.

import { Buffer } from 'node:buffer'
import { types } from 'node:util'

import { toTarget } from '../runtime/bytes'
import { BytekeelError, describe, invalidType } from '../runtime/errors'
import { native } from '../runtime/native'

/** 0 to 65,535 bytes, any bytes, ordered bytewise. A key may be a prefix of another. */
export type Key = string | Uint8Array

const { isUint8Array } = types
const { MAX_KEY_SIZE, MAX_TEXT_LENGTH } = native

export function toKey(key: unknown, name: string): Key {
  if (typeof key === 'string') return toText(key, name, MAX_KEY_SIZE)
  if (!isUint8Array(key)) throw invalidType(name, 'a string or a Uint8Array', key)
  checkSize(key.length, name, MAX_KEY_SIZE)
  return toTarget(key, name)
}

/**
 * For a key that is only looked for, or is a bound. It may have any length. One byte past the longest key is enough to
 * tell it from all keys, so the rest is cut off.
 */
export function toSoughtKey(key: unknown, name: string): Key {
  if (typeof key === 'string')
    return key.length > MAX_KEY_SIZE ? cutText(checkText(key, name)) : toText(key, name, Infinity)
  if (!isUint8Array(key)) throw invalidType(name, 'a string or a Uint8Array', key)
  return toTarget(key.length > MAX_KEY_SIZE ? key.subarray(0, MAX_KEY_SIZE + 1) : key, name)
}

export function toText(text: string, name: string, mostBytes: number): string | Uint8Array {
  if (checkText(text, name).length <= MAX_TEXT_LENGTH) return text
  checkSize(Buffer.byteLength(text), name, mostBytes)
  return Buffer.from(text)
}

export function checkSize(size: number, name: string, most: number): void {
  if (size > most)
    throw new BytekeelError('ERR_DATA_TOO_LARGE', `${name} has ${size} bytes; the most is ${most}`)
}

/** UTF-8 replaces every lone surrogate with the same character, so two different strings could become one. */
function checkText(text: string, name: string): string {
  if (text.isWellFormed()) return text
  throw new BytekeelError('ERR_ENCODING', `${name} ${describe(text)} is not well-formed Unicode; pass bytes`)
}

/** The cut may split a character, so it comes after the last byte that matters. */
function cutText(text: string): Buffer {
  return Buffer.from(text.slice(0, MAX_KEY_SIZE + 2))
}
