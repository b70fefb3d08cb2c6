// Prepares keys and strings for native calls. A short string is passed as it is, and a longer one as bytes.

import { Buffer } from 'node:buffer'
import { types } from 'node:util'

import { toTarget } from './bytes'
import { BytekeelError, describe, invalidType } from './errors'
import { native } from './native'

/** Any bytes; a string is taken as UTF-8. A tree's key has up to 65,535, and is ordered bytewise. A cache's has up to 4,096. */
export type Key = string | Uint8Array

const { isUint8Array } = types
const { MAX_TEXT_LENGTH } = native

export function toBoundedKey(key: unknown, name: string, mostBytes: number): Key {
  if (typeof key === 'string') return toText(key, name, mostBytes)
  if (!isUint8Array(key)) throw invalidType(name, 'a string or a Uint8Array', key)
  checkSize(key.length, name, mostBytes)
  return toTarget(key, name)
}

export function toText(text: string, name: string, mostBytes: number): string | Uint8Array {
  if (checkWellFormed(text, name).length <= MAX_TEXT_LENGTH) return text
  checkSize(Buffer.byteLength(text), name, mostBytes)
  return Buffer.from(text)
}

export function checkSize(size: number, name: string, most: number): void {
  if (size > most)
    throw new BytekeelError('ERR_DATA_TOO_LARGE', `${name} has ${size} bytes; the limit is ${most}`)
}

/** UTF-8 replaces every lone surrogate with the same character, so two different strings could become one. */
export function checkWellFormed(text: string, name: string): string {
  if (text.isWellFormed()) return text
  throw new BytekeelError('ERR_ENCODING', `${name} ${describe(text)} is not well-formed Unicode; pass bytes`)
}
