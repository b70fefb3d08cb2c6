// Prepares a tree's keys for native calls.

import { Buffer } from 'node:buffer'
import { types } from 'node:util'

import { toTarget } from '../runtime/bytes'
import { invalidType } from '../runtime/errors'
import { native } from '../runtime/native'
import { checkWellFormed, type Key, toBoundedKey, toText } from '../runtime/text'

export type { Key }

const { isUint8Array } = types
const { MAX_KEY_SIZE } = native

export function toKey(key: unknown, name: string): Key {
  return toBoundedKey(key, name, MAX_KEY_SIZE)
}

/**
 * For a key that is only looked for, or is a bound. It may have any length. One byte past the longest key is enough to
 * tell it from all keys, so the rest is cut off.
 */
export function toSoughtKey(key: unknown, name: string): Key {
  if (typeof key === 'string')
    return key.length > MAX_KEY_SIZE ? cutText(checkWellFormed(key, name)) : toText(key, name, Infinity)
  if (!isUint8Array(key)) throw invalidType(name, 'a string or a Uint8Array', key)
  return toTarget(key.length > MAX_KEY_SIZE ? key.subarray(0, MAX_KEY_SIZE + 1) : key, name)
}

/** The cut may split a character, so it comes after the last byte that matters. */
function cutText(text: string): Buffer {
  return Buffer.from(text.slice(0, MAX_KEY_SIZE + 2))
}
