// A channel's calls: each checks its arguments, and goes to the part that does its work.

import {
  checkBoolean,
  checkFunction,
  checkOptions,
  type Checks,
  checkSignal,
  checkWaitOptions,
  integerIn,
  MAX_TIMER_MS,
  numberIn,
  orInfinity,
  WAIT_CHECKS,
  type WaitOptions,
} from '../runtime/arguments'
import { native } from '../runtime/native'
import type { Channel, ChannelStats, ConsumeOptions, ReceiveOptions } from './channel'
import { ChannelIterator, type Steps } from './channel-iterator'
import { type Codec, mayLend } from './codec'
import { checkDelayMs, Consumer, type Handler } from './consumer'
import type { Endpoint } from './endpoint'
import type { Handle, HandleLike } from './handle'
import { Lender } from './lender'
import { batchReader, handleReader, messageReader, type Reader } from './readers'
import { Receiver } from './receiver'
import { Sender } from './sender'
import { batchSteps, messageSteps } from './steps'

type MessageOptions = ReceiveOptions & { reuse?: boolean }
type BatchOptions = MessageOptions & { maxMessages?: number }

const DEFAULT_BATCH_MESSAGES = 1024
const MOST_ATTEMPTS = 1_000_000
const RECEIVE_CHECKS: Checks<ReceiveOptions> = { signal: checkSignal, endWithSenders: checkBoolean }
const MESSAGE_CHECKS: Checks<MessageOptions> = { ...RECEIVE_CHECKS, reuse: checkBoolean }
const BATCH_CHECKS: Checks<BatchOptions> = { ...MESSAGE_CHECKS, maxMessages: integerIn(1) }
const CONSUME_CHECKS: Checks<ConsumeOptions<unknown>> = {
  ...MESSAGE_CHECKS,
  concurrency: integerIn(1, 10_000),
  maxAttempts: orInfinity(integerIn(1, MOST_ATTEMPTS)),
  onDead: checkFunction,
  retryDelayMs: (value: unknown, name: string): Required<ConsumeOptions>['retryDelayMs'] =>
    typeof value === 'function' ? checkFunction(value, name) : checkDelayMs(value, name),
  attemptTimeoutMs: orInfinity(numberIn(1, MAX_TIMER_MS)),
}

/** What the encodings of one channel share in one opener, so that its calls keep their order. */
export class ChannelEnds {
  readonly endpoint: Endpoint
  readonly sender: Sender
  /** One receiver for each manner. Calls that end at different times cannot share a waiting line. */
  readonly receivers: Receiver[] = []
  readonly takers: Receiver[] = []

  constructor(endpoint: Endpoint) {
    this.endpoint = endpoint
    this.sender = new Sender(endpoint)
  }
}

export class ArenaChannel implements Channel<unknown> {
  readonly #endpoint: Endpoint
  readonly #sender: Sender
  readonly #receivers: Receiver[]
  readonly #takers: Receiver[]
  readonly #readHandle: Reader<Handle>
  /** Undefined for bytes. */
  readonly #codec: Codec | undefined

  constructor({ endpoint, sender, receivers, takers }: ChannelEnds, codec: Codec | undefined) {
    this.#endpoint = endpoint
    this.#sender = sender
    this.#receivers = receivers
    this.#takers = takers
    this.#readHandle = handleReader(endpoint)
    this.#codec = codec
  }

  get length(): number {
    this.#endpoint.checkOpen()
    return native.channelLength(this.#endpoint.id)
  }

  send(message: unknown, options?: WaitOptions): Promise<void> {
    return this.#sender.send(message, this.#codec, options)
  }

  sendMany(messages: readonly unknown[], options?: WaitOptions): Promise<void> {
    return this.#sender.sendMany(messages, this.#codec, options)
  }

  trySend(message: unknown): boolean {
    return this.#sender.trySend(message, this.#codec)
  }

  sendHandle(handle: HandleLike, options?: WaitOptions): Promise<void> {
    return this.#sender.sendHandle(handle, options)
  }

  async consume(handler: Handler, options?: ConsumeOptions<unknown>): Promise<void> {
    checkFunction(handler, 'handler')
    const checked = checkOptions(options, CONSUME_CHECKS)
    await new Consumer(
      this.#endpoint,
      this.#receiverAmong(this.#takers, checked),
      this.#codec,
      handler,
      checked,
    ).run()
  }

  messages(options?: MessageOptions): AsyncIterableIterator<unknown> {
    const { reuse, ...rest } = checkOptions(options, MESSAGE_CHECKS)
    const lender = mayLend(this.#codec, reuse) ? new Lender(this.#endpoint) : undefined
    return this.#iterate(messageReader(this.#endpoint, lender), rest, messageSteps(this.#codec, lender))
  }

  batches(options?: BatchOptions): AsyncIterableIterator<unknown[]> {
    const { maxMessages = DEFAULT_BATCH_MESSAGES, reuse, ...rest } = checkOptions(options, BATCH_CHECKS)
    return this.#iterate(
      batchReader(this.#endpoint, maxMessages, mayLend(this.#codec, reuse)),
      rest,
      this.#codec && batchSteps(this.#codec),
    )
  }

  handles(options?: ReceiveOptions): AsyncIterableIterator<Handle> {
    return this.#iterate(this.#readHandle, checkOptions(options, RECEIVE_CHECKS))
  }

  receive(options?: WaitOptions): Promise<Handle | undefined> {
    try {
      const wait = checkWaitOptions(options, WAIT_CHECKS)
      return this.#receiverAmong(this.#receivers, {}).receive(this.#readHandle, wait)
    } catch (error) {
      return Promise.reject(error)
    }
  }

  tryReceive(): Handle | undefined {
    this.#endpoint.checkOpen()
    const outcome = this.#readHandle(0)
    return typeof outcome === 'number' ? undefined : outcome
  }

  end(): void {
    this.#endpoint.checkOpen()
    // Waiting sends were called before end(), so let through those that have room by now.
    this.#sender.wake()
    native.endChannel(this.#endpoint.id)
    this.#endpoint.wake()
  }

  stats(): ChannelStats {
    this.#endpoint.checkOpen()
    return native.channelStats(this.#endpoint.id)
  }

  close(): void {
    this.#endpoint.close()
  }

  [Symbol.dispose](): void {
    this.close()
  }

  #iterate<T extends object, V = T>(
    read: Reader<T>,
    options: ReceiveOptions,
    steps?: Steps<T, V>,
  ): AsyncIterableIterator<V> {
    return new ChannelIterator(this.#receiverAmong(this.#receivers, options), read, options.signal, steps)
  }

  #receiverAmong(receivers: Receiver[], { endWithSenders }: ReceiveOptions): Receiver {
    this.#endpoint.checkOpen()
    const manner = endWithSenders ? native.WITH_SENDERS : 0
    return (receivers[manner] ??= new Receiver(this.#endpoint, manner))
  }
}
