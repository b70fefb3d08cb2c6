// A log's options and reports.

import {
  type Check,
  checkBoolean,
  type Checks,
  checkSignal,
  integerIn,
  numberIn,
  oneOf,
  orInfinity,
} from '../runtime/arguments'
import {
  checkDuration,
  IO_CHECKS,
  type IoOptions,
  type IoStats,
  SHARING_CHECKS,
  type SharingOptions,
} from '../files/options'

/** How to open a log. No option is stored, so they may differ from one opening to the next. */
export interface LogOptions extends IoOptions, SharingOptions {
  /** 1 MiB buffers in the ring, from 1 to 1024. Default 4. In a shared log, the first process to open it decides. */
  buffers?: number
  /** Default true. When false, nothing is written until append(), flush() or close(), so a kill loses it. */
  autoFlush?: boolean
  /** With autoFlush, the longest time from staging a record to ordering its commit. Default 10. */
  flushIntervalMs?: number
  /** Whether sealed buffers are written side by side (default) or strictly one after another. */
  dispatch?: 'parallel' | 'serial'
  /** From 64 KiB to 1 TiB, rounded up to a multiple of 4096. Default 64 MiB. */
  segmentSize?: number
  /** Trims each segment once this many bytes follow it. Default Infinity. */
  retainBytes?: number
  /** Trims each segment but the newest, once it was last written this long ago. Default Infinity. */
  retainMs?: number
}

/** What AppendLog.stats() gives. */
export interface LogStats extends IoStats {
  /** Records before this were trimmed. */
  startAddress: number
  /** Every record before this is durable. */
  durableAddress: number
  /** The address after the last record, staged ones included. */
  endAddress: number
  /** Bytes of an unfinished tail that open() dropped. */
  discardedBytes: number
  /** The ring; empty for a read-only opener. */
  buffers: { used: number; writers: number; sealed: boolean; flushing: boolean }[]
}

export const LOG_CHECKS: Checks<LogOptions> = {
  ...IO_CHECKS,
  ...SHARING_CHECKS,
  buffers: integerIn(1, 1024),
  autoFlush: checkBoolean,
  flushIntervalMs: checkDuration,
  dispatch: oneOf('parallel', 'serial'),
  segmentSize: integerIn(2 ** 16, 2 ** 40),
  retainBytes: orInfinity(integerIn(0)),
  retainMs: orInfinity(numberIn(0, Number.MAX_SAFE_INTEGER)),
}

export const checkAddress: Check<number> = integerIn(0)
export const RECORDS_CHECKS: Checks<{ from?: number }> = { from: checkAddress }
export const FOLLOW_CHECKS: Checks<{ from?: number; signal?: AbortSignal }> = {
  ...RECORDS_CHECKS,
  signal: checkSignal,
}
