// The options of a Level database, as its users give them and as abstract-level hands them on.

import type { Buffer } from 'node:buffer'

import type { AbstractDatabaseOptions, AbstractOpenOptions } from 'abstract-level'

import type { Key } from '../../tree/keys'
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
  /** Resolve only once the write is durable. Default false: it becomes durable within about flushIntervalMs. */
  sync?: boolean | undefined
}

/** The form in which abstract-level wants keys and values back. A Buffer serves as a 'view' too. */
export type Format = 'buffer' | 'view' | 'utf8'

export interface ReadOptions {
  keyEncoding: Format
  valueEncoding: Format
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

/** In Level, gte overrules gt and lte overrules lt. A tree applies every bound, so this drops the overruled ones. */
export function boundsOf({ gt, gte, lt, lte, reverse }: Range): Omit<Range, 'limit'> {
  return { ...(gte === undefined ? { gt } : { gte }), ...(lte === undefined ? { lt } : { lte }), reverse }
}
