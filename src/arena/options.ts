// The options of an arena, its channels and its topics, their checks and the presets. The native side holds the defaults and the finer bounds.

import {
  checkBoolean,
  checkFunction,
  checkSignal,
  type Checks,
  integerIn,
  MAX_TIMER_MS,
  numberIn,
  oneOf,
  orInfinity,
  WAIT_CHECKS,
  type WaitOptions,
} from '../runtime/arguments'
import { native } from '../runtime/native'
import type { ChannelOptions, ConsumeOptions, ReceiveOptions } from './channel'
import type { SubscribeOptions, TopicOptions } from './topic'

/** Options that each opener chooses for itself. */
export interface AttachOptions {
  /**
   * How often this process sweeps. With 0, only cleanup() does. Default 100, stretched to 2000 while nothing is due.
   * The timer never holds the event loop.
   */
  cleanupIntervalMs?: number
}

/** Options that the creator fixes. They are stored in the arena, so they are the same for all who attach. */
export interface ArenaOptions extends AttachOptions {
  /** Default 32 MiB, or an eighth of the shared-memory file system where that is less. 64 KiB to 2 GiB. */
  chunkSize?: number
  /** The chunk size of a heap arena, which a shared one ignores. Default: chunkSize if given, or 1 MiB. */
  pageSize?: number
  /**
   * Limit on chunks alive at once; an oversized chunk counts as the number that it would fill.
   * Channels that are under their budget may exceed it by 50%. Default: what fits in half of the shared-memory
   * file system, or no limit on the heap.
   */
  maxChunks?: number
  /** How full the active chunk gets before another thread prepares the next one. Default 0.8. */
  prefetchThreshold?: number
  /** How long an emptied chunk is kept warm for reuse before its memory is given back. Default 5000. */
  decayMs?: number
  /**
   * How long each blob lives unacknowledged. It is also the default of each channel's ttlMs. Default
   * 30000. With Infinity nothing expires, so a handle that a killed process held keeps its chunk for ever.
   */
  ttlMs?: number
  /** Keep the arena after the last process leaves, until remove(). create() does not replace it. Default false. */
  persist?: boolean
  /** File mode, whatever the umask. Default 0o600. */
  mode?: number
}

/** For each call that adds a blob. */
export interface AppendOptions {
  /** Acknowledgements that release the blob. They are counted, not attributed to readers. Default 1. */
  readers?: number
}

export const DEFAULT_CLEANUP_INTERVAL_MS = 100
export const DEFAULT_CHANNEL_CAPACITY = 4096

export const ATTACH_CHECKS: Checks<AttachOptions> = { cleanupIntervalMs: numberIn(0, MAX_TIMER_MS) }

export const ARENA_CHECKS: Checks<ArenaOptions> = {
  chunkSize: integerIn(0),
  pageSize: integerIn(0),
  maxChunks: orInfinity(integerIn(1)),
  prefetchThreshold: numberIn(0, 1),
  decayMs: orInfinity(integerIn(0)),
  ttlMs: orInfinity(integerIn(1)),
  persist: checkBoolean,
  mode: integerIn(0),
  ...ATTACH_CHECKS,
}

export const APPEND_CHECKS: Checks<AppendOptions> = { readers: integerIn(1, native.MAX_READERS) }

export const WAITING_APPEND_CHECKS: Checks<AppendOptions & WaitOptions> = { ...APPEND_CHECKS, ...WAIT_CHECKS }

export const CHANNEL_CHECKS: Checks<ChannelOptions> = {
  capacity: integerIn(1, native.MAX_CHANNEL_CAPACITY),
  valueEncoding: oneOf('buffer', 'utf8', 'json', 'v8'),
  ttlMs: orInfinity(integerIn(1)),
}

export type MessageOptions = ReceiveOptions & { reuse?: boolean }
export type BatchOptions = MessageOptions & { maxMessages?: number }

const MOST_ATTEMPTS = 1_000_000

export const checkDelayMs: (value: unknown, name: string) => number = numberIn(0, MAX_TIMER_MS)

export const RECEIVE_CHECKS: Checks<ReceiveOptions> = { signal: checkSignal, endWithSenders: checkBoolean }
export const MESSAGE_CHECKS: Checks<MessageOptions> = { ...RECEIVE_CHECKS, reuse: checkBoolean }
export const BATCH_CHECKS: Checks<BatchOptions> = { ...MESSAGE_CHECKS, maxMessages: integerIn(1) }
export const CONSUME_CHECKS: Checks<ConsumeOptions<unknown>> = {
  ...MESSAGE_CHECKS,
  concurrency: integerIn(1, 10_000),
  maxAttempts: orInfinity(integerIn(1, MOST_ATTEMPTS)),
  onDead: checkFunction,
  retryDelayMs: (value: unknown, name: string): Required<ConsumeOptions>['retryDelayMs'] =>
    typeof value === 'function' ? checkFunction(value, name) : checkDelayMs(value, name),
  attemptTimeoutMs: orInfinity(numberIn(1, MAX_TIMER_MS)),
}

export const TOPIC_CHECKS: Checks<TopicOptions> = {
  valueEncoding: CHANNEL_CHECKS.valueEncoding,
  maxBytes: integerIn(1, 2 ** 40),
  maxWaitMs: orInfinity(integerIn(0, MAX_TIMER_MS)),
}
export const SUBSCRIBE_CHECKS: Checks<SubscribeOptions> = {
  signal: checkSignal,
  reuse: checkBoolean,
  onMissed: checkFunction,
}

export const PRESETS: Record<'default' | 'performance' | 'memoryEfficient', ArenaOptions> = Object.freeze({
  default: Object.freeze({ pageSize: 2 ** 20, prefetchThreshold: 0.8, decayMs: 5000, ttlMs: 30_000 }),
  performance: Object.freeze({ pageSize: 2 ** 21, prefetchThreshold: 0.8, decayMs: 7000, ttlMs: 30_000 }),
  memoryEfficient: Object.freeze({ pageSize: 2 ** 19, prefetchThreshold: 0.9, decayMs: 1000, ttlMs: 30_000 }),
})
