// What a channel offers, and the options of its calls.

import type { WaitOptions } from '../runtime/arguments'
import type { Bytes } from '../runtime/bytes'
import type { ValueEncoding } from '../runtime/value-encodings'
import type { Handle, HandleLike } from './handle'

/** For arena.channel(). */
export interface ChannelOptions {
  /** The creator's. The most messages that are queued. Default 4096. */
  capacity?: number
  /** This opener's own. Default 'buffer'. A message that does not decode is a failed attempt, or an error of that step. */
  valueEncoding?: ValueEncoding
  /**
   * The creator's. How long a message waits while there is no receiver. Default: the arena's; but Infinity in a
   * persistent arena that was given none.
   */
  ttlMs?: number
}

/** A channel of Buffers takes any bytes, and strings. */
export type Sendable<V> = [V] extends [Buffer] ? Bytes : V

/** On a channel of Buffers, a result is any bytes or a string. */
type Result<V, R> = ([V] extends [Buffer] ? Bytes : R) | undefined | void
type Answer<V, R> = Result<V, R> | PromiseLike<Result<V, R>>

/** For each loop over a channel's messages. */
export interface ReceiveOptions {
  /** Rejects with the signal's reason. */
  signal?: AbortSignal
  /** Also finish once the queue is empty and every sender has closed the channel, exited or died. */
  endWithSenders?: boolean
}

/** What a handler is told beside its message. */
export interface Delivery {
  /** Starts at 1. Rises by one each time a handler throws, or a consumer dies while holding the message. */
  attempt: number
  /** Aborts with consume's own signal, at attemptTimeoutMs, and for a request when its caller gives up. */
  readonly signal: AbortSignal
}

/** For consume(). */
export interface ConsumeOptions<V = Buffer> extends ReceiveOptions {
  /** Handlers running at once in this call. Default 1. */
  concurrency?: number
  /** Default 5. May be Infinity. */
  maxAttempts?: number
  /**
   * Gets a message that has used up its attempts, before it is dropped. Default: a process warning. A message that does
   * not decode comes as its Buffer.
   */
  onDead?: (message: V | Buffer, last: Delivery & { error?: unknown }) => unknown
  /**
   * The Buffer is lent: it holds until the handler has settled, and must not be written to. A large message is then not
   * copied at all. It has no effect beside attemptTimeoutMs or a valueEncoding.
   */
  reuse?: boolean
  /**
   * The wait after a handler has thrown. Other messages go on meanwhile. By default the first retry comes at once, the
   * next after 250 ms, and each later one waits four times as long, up to 30 s, all with a little jitter.
   */
  retryDelayMs?: number | ((failedAttempt: number, error: unknown) => number)
  /** An attempt that takes longer has failed, with ERR_TIMEOUT, and its place is free. Default Infinity. */
  attemptTimeoutMs?: number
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
 * A queue for many senders and many receivers, in any processes. Each message goes to one receiver, and each sender's
 * messages keep their order. A queued message expires only after ttlMs in a row with no live receiver.
 */
export interface Channel<V = Buffer> extends Disposable {
  /** Copies the message into the arena and queues it. Waits for room in queue and arena. */
  send(message: Sendable<V>, options?: WaitOptions): Promise<void>
  /** Sends each message in order, like send(). If it fails midway, the error's `sent` counts those that were sent. */
  sendMany(messages: readonly Sendable<V>[], options?: WaitOptions): Promise<void>
  /**
   * Sends without waiting. Returns false and appends nothing if the queue or arena is full, or earlier sends wait.
   */
  trySend(message: Sendable<V>): boolean
  /** Queues a blob that is already in the arena. Otherwise rejects with ERR_HANDLE_EXPIRED or ERR_INVALID_HANDLE. */
  sendHandle(handle: HandleLike, options?: WaitOptions): Promise<void>

  /**
   * Runs the handler on each message, at least once. A message is finished when the handler returns, or its promise
   * resolves. If the handler throws, or its process or thread ends first, the message is delivered again, even after
   * end(). A live consumer keeps its message, until attemptTimeoutMs. The call resolves once the channel has ended and no
   * message is queued or in flight anywhere. On abort, it takes no more messages, lets its running handlers finish,
   * and then rejects.
   */
  consume(handler: (message: V, delivery: Delivery) => unknown, options?: ConsumeOptions<V>): Promise<void>
  /**
   * Sends the message, and resolves with what a serve() handler returns for it, in the same encoding, or undefined. If
   * the handler throws, this rejects with an Error of the same name, message, code and stack, and nothing is tried
   * again. If its process dies, another server gets the request, up to maxAttempts; then this rejects with ERR_CLOSED.
   * Once the caller has timed out, aborted, closed or died, a request that has not started never does.
   */
  request<R = V>(message: Sendable<V>, options?: WaitOptions): Promise<R>
  /**
   * As consume(), and answers each request with the handler's result. A plain message is handled as by consume(). A
   * request that any other call gets is answered with undefined.
   */
  serve<R = V>(
    handler: (message: V, delivery: Delivery) => Answer<V, R>,
    options?: ConsumeOptions<V>,
  ): Promise<void>
  /**
   * Yields a copy of each message, at most once. One ERR_HANDLE_EXPIRED reports how many expired in the queue. With
   * `reuse`, the Buffer is lent until the next step, as by consume().
   */
  messages(options?: ReceiveOptions & { reuse?: boolean }): AsyncIterableIterator<V>
  /**
   * Like messages(), but yields all that is queued now, up to maxMessages (default 1024) and about 256 KiB. It never
   * waits to fill a batch. With `reuse`, the Buffers are valid only until the next step of the loop.
   */
  batches(options?: ReceiveOptions & { maxMessages?: number; reuse?: boolean }): AsyncIterableIterator<V[]>
  /** Yields handles, not copies. The receiver must read and acknowledge each blob within ttlMs of receiving it. */
  handles(options?: ReceiveOptions): AsyncIterableIterator<Handle>
  /**
   * Waits for the next handle, or undefined once the channel has ended and is empty. Waiting holds the event loop.
   */
  receive(options?: WaitOptions): Promise<Handle | undefined>
  /** Returns the next handle, or undefined if nothing is queued. */
  tryReceive(): Handle | undefined

  /**
   * Ends the channel for every process. Later and waiting sends get ERR_CLOSED. Receivers empty the queue, then
   * finish.
   */
  end(): void
  /** Counts over all processes. */
  stats(): ChannelStats
  /**
   * Closes the channel for this opener only: frees what it holds, and rejects its waiting calls. arena.channel(name)
   * opens it again.
   */
  close(): void
  /** The messages queued. */
  readonly length: number
}
