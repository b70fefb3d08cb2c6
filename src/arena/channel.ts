// What a channel offers, and the options of its calls.

import type { WaitOptions } from '../runtime/arguments'
import type { Bytes } from '../runtime/bytes'
import type { Handle, HandleLike } from './handle'

/** For each loop over a channel's messages. */
export interface ReceiveOptions {
  /** Rejects with the signal's reason. */
  signal?: AbortSignal
  /** Also finish once the queue is drained and all who have sent on it have closed it, exited or died. */
  endWithSenders?: boolean
}

/** What a handler is told beside its message. */
export interface Delivery {
  /** 1 the first time; one more after each handler that threw, and after each death of a consumer that held it. */
  attempt: number
}

/** For consume(). */
export interface ConsumeOptions extends ReceiveOptions {
  /** Handlers running at once in this call. Default 1. */
  concurrency?: number
  /** Default 5. May be Infinity. */
  maxAttempts?: number
  /** Gets a message that has used up its attempts, before it is dropped. Default: a process warning. */
  onDead?: (message: Buffer, last: Delivery & { error?: unknown }) => unknown
}

/** One channel, over all processes. */
export interface ChannelStats {
  /** Waiting for a receiver. */
  queued: number
  /** Taken by consume(), and not finished. */
  inFlight: number
  /** Live openers that have sent on it. */
  senders: number
  /** Live openers that have made a receiving call. */
  receivers: number
  /** Deliveries after the first, since the channel was created. */
  redelivered: number
  /** Messages that used up their attempts, since it was created. */
  dead: number
  /** Messages that expired in the queue, since it was created. */
  expired: number
}

/**
 * Many senders, many receivers, any processes. Each message goes to one receiver, each sender's in order. A queued
 * message expires only once the channel has gone ttlMs on end with no live receiver.
 */
export interface Channel extends Disposable {
  /** Copies the bytes into the arena and queues them. Waits for room in queue and arena. */
  send(data: Bytes, options?: WaitOptions): Promise<void>
  /** As send() for each, in order. Where it fails midway, a leading run was sent: the error's `sent` counts it. */
  sendMany(messages: readonly Bytes[], options?: WaitOptions): Promise<void>
  /** False, with nothing appended, where queue or arena is full, or earlier sends are still waiting. */
  trySend(data: Bytes): boolean
  /** Queues a blob that is already in the arena. ERR_HANDLE_EXPIRED or ERR_INVALID_HANDLE where it is not. */
  sendHandle(handle: HandleLike, options?: WaitOptions): Promise<void>

  /**
   * At least once. A message is finished when the handler returns, or its promise resolves. Where the handler
   * throws, or its process or thread ends first, the message is delivered again, after end() too. It is never
   * taken from a consumer that is alive, however slow. Resolves once the channel has ended and no message is queued
   * or in flight anywhere. On abort it takes no more, lets its running handlers finish, and then rejects.
   */
  consume(handler: (message: Buffer, delivery: Delivery) => unknown, options?: ConsumeOptions): Promise<void>
  /** At most once: a copy of each message. One ERR_HANDLE_EXPIRED counts those that expired in the queue. */
  messages(options?: ReceiveOptions): AsyncIterableIterator<Buffer>
  /**
   * As messages(), with all that is queued just now, up to maxMessages (default 1024) and about 256 KiB. It never
   * waits to fill a batch. With `reuse`, the Buffers hold only until the next step of the loop.
   */
  batches(
    options?: ReceiveOptions & { maxMessages?: number; reuse?: boolean },
  ): AsyncIterableIterator<Buffer[]>
  /** Uncopied: the receiver reads and acknowledges each blob itself, within ttlMs of receiving it. */
  handles(options?: ReceiveOptions): AsyncIterableIterator<Handle>
  /** undefined once the channel has ended and is drained. A pending receive holds the event loop. */
  receive(options?: WaitOptions): Promise<Handle | undefined>
  /** undefined where nothing is queued just now. */
  tryReceive(): Handle | undefined

  /** For every process: later sends, and those still waiting, get ERR_CLOSED; receivers drain, then finish. */
  end(): void
  /** Counts over all processes. */
  stats(): ChannelStats
  /** For this opener only: frees what it holds, and rejects its waiting calls. arena.channel(name) opens it again. */
  close(): void
  /** The messages queued. */
  readonly length: number
}
