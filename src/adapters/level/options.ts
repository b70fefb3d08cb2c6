// The options of a Level database, as its users give them and as abstract-level hands them on.

import { Buffer } from 'node:buffer'

import type { AbstractDatabaseOptions, AbstractOpenOptions, AbstractSnapshot } from 'abstract-level'

import { type Key, toSoughtKey } from '../../tree/keys'
import type { TreeOptions } from '../../tree/options'

/** The tree's own options, and LevelDB's tuning options. Those of LevelDB are accepted, but have no effect. */
export interface OpenOptions
  extends
    AbstractOpenOptions,
    Omit<TreeOptions, 'keyEncoding' | 'valueEncoding'>,
    Partial<Record<'compression' | 'multithreading', boolean>>,
    Partial<
      Record<
        | 'cacheSize'
        | 'writeBufferSize'
        | 'blockSize'
        | 'blockRestartInterval'
        | 'maxOpenFiles'
        | 'maxFileSize',
        number
      >
    > {}

/** The options of open(), and the default encodings. */
export interface DatabaseOptions<K, V> extends AbstractDatabaseOptions<K, V>, Omit<OpenOptions, 'passive'> {}

/** For put(), del(), batch() and clear(). */
export interface WriteOptions {
  /** Resolve only once the write is durable. Default false: it survives a kill at once, and a power cut after about flushIntervalMs. */
  sync?: boolean | undefined
}

/** The form in which abstract-level wants keys and values back. A Buffer serves as a 'view' too. */
export type Format = 'buffer' | 'view' | 'utf8'

export interface ReadOptions {
  keyEncoding: Format
  valueEncoding: Format
  snapshot?: AbstractSnapshot | undefined
}

/** For iterator(), keys() and values(). */
export interface IteratorLimits {
  /** One nextv() ends with the entry that takes it past this many bytes. Default 1 MiB. */
  highWaterMarkBytes?: number | undefined
  /** Accepted, and has no effect. */
  fillCache?: boolean | undefined
}

export interface Range {
  gt?: Key
  gte?: Key
  lt?: Key
  lte?: Key
  reverse: boolean
  /** -1 for no limit. */
  limit: number
}

export function inFormat(bytes: Buffer, format: Format): Buffer | string {
  return format === 'utf8' ? bytes.toString() : bytes
}

/** classic-level stores half of an emoji as U+FFFD, where a tree would refuse it. */
export function wellFormed<T>(data: T): T | string {
  return typeof data === 'string' ? data.toWellFormed() : data
}

export function toSought(key: Key): Key {
  return toSoughtKey(wellFormed(key), 'key')
}

/**
 * In Level, gte overrules gt and lte overrules lt. A tree applies every bound, so this drops the overruled ones. The
 * others are copied, since the caller may reuse its buffers.
 */
export function boundsOf({ gt, gte, lt, lte, reverse }: Range): Omit<Range, 'limit'> {
  const copyOf = (key: Key | undefined): Key | undefined =>
    key === undefined ? undefined : Buffer.from(toSought(key))
  return {
    gt: gte === undefined ? copyOf(gt) : undefined,
    gte: copyOf(gte),
    lt: lte === undefined ? copyOf(lt) : undefined,
    lte: copyOf(lte),
    reverse,
  }
}
