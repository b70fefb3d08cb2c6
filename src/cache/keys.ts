// Prepares a cache's keys for native calls.

import { native } from '../runtime/native'
import { type Key, toBoundedKey } from '../runtime/text'

export type { Key }

export const MAX_KEY_SIZE: number = native.MAX_CACHE_KEY_SIZE

/** For a call that may store the key. */
export function toKey(key: unknown, name: string = 'key'): Key {
  return toBoundedKey(key, name, MAX_KEY_SIZE)
}

/** For a call that only looks for the key. One that is too long to be stored is simply not found. */
export function toSoughtKey(key: unknown, name: string = 'key'): Key {
  return toBoundedKey(key, name, Infinity)
}
