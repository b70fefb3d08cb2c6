// A tree's options, the types that follow from them, and its reports.

import { type Check, checkBoolean, type Checks, integerIn, oneOf, orInfinity } from '../runtime/arguments'
import type { Bytes } from '../runtime/bytes'
import { invalidType } from '../runtime/errors'
import { checkFlushInterval, IO_CHECKS, type IoOptions, type IoStats } from '../files/options'
import { type Key, toKey } from './keys'

export type KeyEncoding = 'utf8' | 'buffer'
export type ValueEncoding = 'buffer' | 'utf8' | 'json'

/** None is stored, so they may differ from one opening to the next. */
export interface TreeOptions extends IoOptions {
  /** Default 'buffer'. Values run from 0 to 64 MiB. */
  valueEncoding?: ValueEncoding
  /** How keys are given back. Default 'utf8'. What an encoding cannot carry unchanged is ERR_ENCODING. */
  keyEncoding?: KeyEncoding
  /** Memory for the tree's blobs, at least two of 512 KiB; the tree may be far larger. Default 256 MiB, taken only as needed. */
  cacheBytes?: number
  /** The longest a write waits before it is sent to become durable. Default 10. */
  flushIntervalMs?: number
}

/** Options whose encodings the compiler keeps track of. */
export type Encoded<E, F> = TreeOptions & { valueEncoding?: E; keyEncoding?: F }
/** The type of values: as named, or else what the encoding gives; where that is not known, the default's. */
export type ValueFor<V, E> = [V] extends [never]
  ? [E] extends ['utf8']
    ? string
    : [E] extends ['json']
      ? unknown
      : Buffer
  : V
/** The same for keys. */
export type KeyFor<K, F> = [K] extends [never] ? ([F] extends ['buffer'] ? Buffer : string) : K
/** What a tree takes as a value: in place of a Buffer, any bytes. */
export type ValueInput<V> = V extends Buffer ? Bytes : V

/** All that are given apply together. */
export interface RangeOptions {
  /** Only keys that start with this. */
  prefix?: Key
  /** Only keys greater than this. */
  gt?: Key
  /** Only keys from this on. */
  gte?: Key
  /** Only keys less than this. */
  lt?: Key
  /** Only keys up to and with this. */
  lte?: Key
  /** From the greatest key down. Default false. */
  reverse?: boolean
  /** The most entries to give. Default: all. */
  limit?: number
}

/** For PathTree.list(). */
export interface ListOptions {
  /** Default '/'. The empty string rolls nothing up. */
  delimiter?: string
  /** Only items greater than this. */
  startAfter?: Key
  /** The most items to give. Default: all. */
  limit?: number
}

/** A key, or all the keys of one subfolder. */
export interface ListItem<K> {
  /** Whole, with the prefix that was listed. */
  key: K
  /** Whether it ends in the delimiter, and stands for all keys that start with it. */
  isPrefix: boolean
}

/** What PathTree.stats() gives. */
export interface TreeStats extends IoStats {
  /** The number of keys. */
  keys: number
  /** Those that hold nodes, in memory or on disk, and not those of large values. */
  blobs: number
  /** The memory that blobs take now. */
  cachedBytes: number
  /** The log since the last checkpoint, which opening would replay. */
  logBytes: number
  /** The length of the data file. It has holes, so it takes less of the disk. */
  fileBytes: number
}

export const TREE_CHECKS: Checks<TreeOptions> = {
  ...IO_CHECKS,
  valueEncoding: oneOf('buffer', 'utf8', 'json'),
  keyEncoding: oneOf('utf8', 'buffer'),
  cacheBytes: integerIn(1),
  flushIntervalMs: checkFlushInterval,
}

const checkLimit: Check<number> = orInfinity(integerIn(0))

export const RANGE_CHECKS: Checks<RangeOptions> = {
  prefix: toKey,
  gt: toKey,
  gte: toKey,
  lt: toKey,
  lte: toKey,
  reverse: checkBoolean,
  limit: checkLimit,
}

export const LIST_CHECKS: Checks<Omit<ListOptions, 'delimiter'> & { delimiter?: Key }> = {
  delimiter: (value: unknown, name: string): Key => {
    if (typeof value !== 'string') throw invalidType(name, 'a string', value)
    return toKey(value, name)
  },
  startAfter: toKey,
  limit: checkLimit,
}

export const RENAME_CHECKS: Checks<{ overwrite?: boolean }> = { overwrite: checkBoolean }
