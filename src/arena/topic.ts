// What a topic offers, and the options of its calls.

import type { WaitOptions } from '../runtime/arguments'
import type { ValueEncoding } from '../runtime/value-encodings'
import type { Sendable } from './channel'

/** For arena.topic(). */
export interface TopicOptions {
  /** This opener's own. Default 'buffer'. */
  valueEncoding?: ValueEncoding
  /**
   * The creator's. How far a subscription may be behind before publishers wait. A larger message passes alone. Default
   * 4 MiB. A topic also keeps at most 4,096 messages, or one for each KiB of this.
   */
  maxBytes?: number
  /**
   * The creator's. Default 1000; may be 0 or Infinity. Once a subscription has held publishers back for this long in
   * all, without catching up, it is passed over: it misses its oldest messages, and holds nobody back again until it has
   * caught up. A dead one holds nobody back.
   */
  maxWaitMs?: number
}

/** For subscribe(). */
export interface SubscribeOptions {
  /** Ends the subscription, and rejects its loop with the signal's reason. */
  signal?: AbortSignal
  /** Each Buffer holds only until the next step of the loop. That spares a large message its allocation. */
  reuse?: boolean
  /** Gets the exact count, before the next message. Default: the warning BYTEKEEL_MESSAGES_MISSED. */
  onMissed?: (count: number) => void
}

/** One topic, over all processes. */
export interface TopicStats {
  /** The subscriptions of live processes. */
  subscribers: number
  /** Since the topic was created, with the messages that found no subscription. */
  published: number
  /** Since it was created, counted once for each subscription that has missed them. */
  missed: number
}

/**
 * Each subscription gets each message that is published after subscribe() has returned, its own process's too. All get
 * them in one order, which keeps each publisher's. With no subscription, a message is dropped.
 */
export interface Topic<V = Buffer> extends Disposable {
  /** Copies the message into the arena, once for all subscriptions. Waits while one of them is too far behind. */
  publish(message: Sendable<V>, options?: WaitOptions): Promise<void>
  /** Publishes each in order, like publish(). If it fails midway, the error's `sent` counts those that were published. */
  publishMany(messages: readonly Sendable<V>[], options?: WaitOptions): Promise<void>
  /** It ends when its loop is left, by an error too, or it is disposed of. Waiting keeps the process alive. */
  subscribe(options?: SubscribeOptions): AsyncIterableIterator<V> & Disposable
  /** Counts over all processes. */
  stats(): TopicStats
  /**
   * Closes the topic for this opener only. Its waiting calls and its subscriptions get ERR_CLOSED. arena.topic(name) opens
   * it again.
   */
  close(): void
}
