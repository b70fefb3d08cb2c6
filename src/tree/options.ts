// A tree's options, the types that follow from them, and its reports.

import { type Check, checkBoolean, type Checks, integerIn, oneOf, orInfinity } from '../runtime/arguments'
import type { Bytes } from '../runtime/bytes'
import { invalidType } from '../runtime/errors'
import {
  checkDuration,
  IO_CHECKS,
  type IoOptions,
  type IoStats,
  SHARING_CHECKS,
  type SharingOptions,
} from '../files/options'
import { type Key, toSoughtKey } from './keys'

export type KeyEncoding = 'utf8' | 'buffer'
export type ValueEncoding = 'buffer' | 'utf8' | 'json'

/** How to open a tree. The options are not stored, so they may differ from one opening to the next. */
export interface TreeOptions extends IoOptions, SharingOptions {
  /** Default 'buffer'. Values run from 0 to 64 MiB. */
  valueEncoding?: ValueEncoding
  /** How keys are returned. Default 'utf8'. Data that an encoding cannot carry unchanged throws ERR_ENCODING. */
  keyEncoding?: KeyEncoding
  /**
   * Memory for the keys in demand, for indexes, and for changes that are not yet saved. It is at least 1 MiB, and the
   * tree may be far larger. Default 256 MiB, taken only as needed.
   */
  cacheBytes?: number
  /** The longest that a write waits before its commit is started. Default 10. */
  flushIntervalMs?: number
}

/** Options whose encodings the compiler keeps track of. */
export type Encoded<E, F> = TreeOptions & { valueEncoding?: E; keyEncoding?: F }
/** The type of values. It is V if the caller names one, or else the type that encoding E gives. Default Buffer. */
export type ValueFor<V, E> = [V] extends [never]
  ? [E] extends ['utf8']
    ? string
    : [E] extends ['json']
      ? unknown
      : Buffer
  : V
/** The same for keys. */
export type KeyFor<K, F> = [K] extends [never] ? ([F] extends ['buffer'] ? Buffer : string) : K
/** What a tree takes as a value. A tree of Buffers takes any Bytes. */
export type ValueInput<V> = V extends Buffer ? Bytes : V

/** Which keys to read. All the bounds that are given apply together. */
export interface RangeOptions {
  /** Only keys that start with this. */
  prefix?: Key
  /** Only keys greater than this. */
  gt?: Key
  /** Only keys from this on. */
  gte?: Key
  /** Only keys less than this. */
  lt?: Key
  /** Only keys up to and including this. */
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
  /** The whole key, including the prefix that was listed. */
  key: K
  /** Whether it ends in the delimiter, and stands for all keys that start with it. */
  isPrefix: boolean
}

/** What PathTree.stats() gives. */
export interface TreeStats extends IoStats {
  /** The number of keys. */
  keys: number
  /** The number of shards, in memory or on disk. */
  blobs: number
  /** The memory that the cache takes now. */
  cachedBytes: number
  /** The size of the log since the last checkpoint. Opening the tree would replay this much. */
  logBytes: number
  /** The size of the files that hold the keys and values, as of the last checkpoint. */
  fileBytes: number
}

export const TREE_CHECKS: Checks<TreeOptions> = {
  ...IO_CHECKS,
  ...SHARING_CHECKS,
  valueEncoding: oneOf('buffer', 'utf8', 'json'),
  keyEncoding: oneOf('utf8', 'buffer'),
  cacheBytes: integerIn(1),
  flushIntervalMs: checkDuration,
}

const checkLimit: Check<number> = orInfinity(integerIn(0))

export const RANGE_CHECKS: Checks<RangeOptions> = {
  prefix: toSoughtKey,
  gt: toSoughtKey,
  gte: toSoughtKey,
  lt: toSoughtKey,
  lte: toSoughtKey,
  reverse: checkBoolean,
  limit: checkLimit,
}

export const LIST_CHECKS: Checks<Omit<ListOptions, 'delimiter'> & { delimiter?: Key }> = {
  delimiter: (value: unknown, name: string): Key => {
    if (typeof value !== 'string') throw invalidType(name, 'a string', value)
    return toSoughtKey(value, name)
  },
  startAfter: toSoughtKey,
  limit: checkLimit,
}

export const RENAME_CHECKS: Checks<{ overwrite?: boolean }> = { overwrite: checkBoolean }
