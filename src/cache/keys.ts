// Prepares a cache's keys for native calls.

import { native } from '../runtime/native'
import { type Key, toBoundedKey } from '../runtime/text'

export type { Key }

const { MAX_CACHE_KEY_SIZE } = native

export function toKey(key: unknown, name: string): Key {
  return toBoundedKey(key, name, MAX_CACHE_KEY_SIZE)
}
