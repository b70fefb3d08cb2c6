// A channel's calls: each checks its arguments, and goes to the part that does its work.

import {
  checkBoolean,
  checkFunction,
  checkOptions,
  type Checks,
  checkSignal,
  checkWaitOptions,
  integerIn,
  orInfinity,
  WAIT_CHECKS,
  type WaitOptions,
} from '../runtime/arguments'
import type { Bytes } from '../runtime/bytes'
import { native } from '../runtime/native'
import type { Channel, ChannelStats, ConsumeOptions, ReceiveOptions } from './channel'
import { ChannelIterator } from './channel-iterator'
import { Consumer, type Handler } from './consumer'
import { Endpoint } from './endpoint'
import type { Handle, HandleLike } from './handle'
import type { Opener } from './opener'
import { batchReader, handleReader, messageReader, type Reader } from './readers'
import { Receiver } from './receiver'
import { Sender } from './sender'

type BatchOptions = ReceiveOptions & { maxMessages?: number; reuse?: boolean }

const DEFAULT_BATCH_MESSAGES = 1024
const MOST_ATTEMPTS = 1_000_000
const RECEIVE_CHECKS: Checks<ReceiveOptions> = { signal: checkSignal, endWithSenders: checkBoolean }
const BATCH_CHECKS: Checks<BatchOptions> = {
  ...RECEIVE_CHECKS,
  maxMessages: integerIn(1),
  reuse: checkBoolean,
}
const CONSUME_CHECKS: Checks<ConsumeOptions> = {
  ...RECEIVE_CHECKS,
  concurrency: integerIn(1, 10_000),
  maxAttempts: orInfinity(integerIn(1, MOST_ATTEMPTS)),
  onDead: checkFunction,
}

export class ArenaChannel implements Channel {
  readonly #endpoint: Endpoint
  readonly #sender: Sender
  readonly #readHandle: Reader<Handle>
  /** One receiver for each manner. Calls that end at different times cannot share a waiting line. */
  readonly #receivers: Receiver[] = []
  readonly #takers: Receiver[] = []

  constructor(opener: Opener, name: string, capacity: number, onGone: () => void) {
    this.#endpoint = new Endpoint(opener, name, capacity, onGone)
    this.#sender = new Sender(this.#endpoint)
    this.#readHandle = handleReader(this.#endpoint)
  }

  get length(): number {
    this.#endpoint.checkOpen()
    return native.channelLength(this.#endpoint.id)
  }

  send(data: Bytes, options?: WaitOptions): Promise<void> {
    return this.#sender.send(data, options)
  }

  sendMany(messages: readonly Bytes[], options?: WaitOptions): Promise<void> {
    return this.#sender.sendMany(messages, options)
  }

  trySend(data: Bytes): boolean {
    return this.#sender.trySend(data)
  }

  sendHandle(handle: HandleLike, options?: WaitOptions): Promise<void> {
    return this.#sender.sendHandle(handle, options)
  }

  async consume(handler: Handler, options?: ConsumeOptions): Promise<void> {
    checkFunction(handler, 'handler')
    const checked = checkOptions(options, CONSUME_CHECKS)
    await new Consumer(this.#endpoint, this.#receiverAmong(this.#takers, checked), handler, checked).run()
  }

  messages(options?: ReceiveOptions): AsyncIterableIterator<Buffer> {
    return this.#iterate(messageReader(this.#endpoint), checkOptions(options, RECEIVE_CHECKS))
  }

  batches(options?: BatchOptions): AsyncIterableIterator<Buffer[]> {
    const {
      maxMessages = DEFAULT_BATCH_MESSAGES,
      reuse = false,
      ...rest
    } = checkOptions(options, BATCH_CHECKS)
    return this.#iterate(batchReader(this.#endpoint, maxMessages, reuse), rest)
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

  #iterate<T extends object>(read: Reader<T>, options: ReceiveOptions): AsyncIterableIterator<T> {
    return new ChannelIterator(this.#receiverAmong(this.#receivers, options), read, options.signal)
  }

  #receiverAmong(receivers: Receiver[], { endWithSenders }: ReceiveOptions): Receiver {
    this.#endpoint.checkOpen()
    const manner = endWithSenders ? native.WITH_SENDERS : 0
    return (receivers[manner] ??= new Receiver(this.#endpoint, manner))
  }
}
