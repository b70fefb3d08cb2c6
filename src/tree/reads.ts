// The reads that a tree and its snapshots have in common.

import type { Buffer } from 'node:buffer'

import { checkOptions } from '../runtime/arguments'
import { invalidType } from '../runtime/errors'
import { Found } from './found'
import { hot } from './hot-calls'
import { type Key, toSoughtKey } from './keys'
import { lookUp } from './lookups'
import { LIST_CHECKS, type ListItem } from './options'
import { readValue } from '../runtime/slab'
import type { Source } from './source'

export function get<V>(source: Source, key: unknown): V | undefined {
  const bytes = readValue(source, toSoughtKey(key, 'key'), hot.get) as Buffer | undefined
  return bytes === undefined ? undefined : (source.opener.values.decode(bytes, 'value') as V)
}

export async function getMany<V>(source: Source, keys: unknown): Promise<(V | undefined)[]> {
  if (!Array.isArray(keys)) throw invalidType('keys', 'an array', keys)
  const sought: Key[] = []
  for (const key of keys) sought.push(toSoughtKey(key, 'a key'))
  const { values } = source.opener
  const decode = (bytes: Buffer | undefined): V | undefined => bytes && (values.decode(bytes, 'value') as V)
  const found = lookUp(source, sought, { hasValues: true, mayWaitForSnapshot: true })
  return (Array.isArray(found) ? found : await found).map(decode)
}

export function has(source: Source, key: unknown): boolean {
  return hot.has(source.id, toSoughtKey(key, 'key')) === 1
}

export function count(source: Source, prefix: unknown): number {
  return hot.count(source.id, toSoughtKey(prefix, 'prefix'))
}

export function list<K>(source: Source, prefix: unknown, options: unknown): ListItem<K>[] {
  const { delimiter = null, startAfter = null, limit = Infinity } = checkOptions(options, LIST_CHECKS)
  const most = limit === Infinity ? -1 : limit
  const size = hot.list(source.id, toSoughtKey(prefix, 'prefix'), delimiter, startAfter, most)
  const found = Found.borrow<K>(source.opener, size)
  const items = Array<ListItem<K>>(found.count)
  for (let index = 0; index < found.count; index++)
    items[index] = { key: found.key(index), isPrefix: found.isPrefix(index) }
  return items
}

export function longestPrefix<K, V>(source: Source, key: unknown): [K, V] | undefined {
  const found = Found.take<K, V>(source.opener, hot.longestPrefix(source.id, toSoughtKey(key, 'key')))
  return found.count === 0 ? undefined : [found.key(0), found.value(0)]
}
