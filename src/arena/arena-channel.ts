// A channel's calls: each checks its arguments, and goes to the part that does its work.

import {
  checkFunction,
  checkOptions,
  checkWaitOptions,
  WAIT_CHECKS,
  type WaitOptions,
} from '../runtime/arguments'
import { native } from '../runtime/native'
import type { Channel, ChannelStats, ConsumeOptions, ReceiveOptions } from './channel'
import { ChannelIterator, type Steps } from './channel-iterator'
import { ChannelSupply } from './channel-supply'
import { type Codec, mayLend } from './codec'
import { Consumer, type Handler } from './consumer'
import type { Endpoint } from './endpoint'
import type { Handle, HandleLike } from './handle'
import { Lender } from './lender'
import {
  BATCH_CHECKS,
  type BatchOptions,
  CONSUME_CHECKS,
  MESSAGE_CHECKS,
  type MessageOptions,
  RECEIVE_CHECKS,
} from './options'
import { batchReader, handleReader, messageReader, type Reader } from './readers'
import { Receiver } from './receiver'
import type { Requester } from './requester'
import { Sender } from './sender'
import { whySendWaits } from './stall'
import { batchSteps, messageSteps } from './steps'

const DEFAULT_BATCH_MESSAGES = 1024

/** What the encodings of one channel share in one opener, so that its calls keep their order. */
export class ChannelEnds {
  readonly endpoint: Endpoint
  readonly sender: Sender
  readonly requester: Requester
  /** One receiver for each set of flags. Calls that end at different times cannot share a wait queue. */
  readonly receivers: Receiver[] = []
  readonly takers: Receiver[] = []

  constructor(endpoint: Endpoint, requester: Requester) {
    this.endpoint = endpoint
    this.sender = new Sender(endpoint, (): string => whySendWaits(endpoint))
    this.requester = requester
  }
}

export class ArenaChannel implements Channel<unknown> {
  readonly #endpoint: Endpoint
  readonly #sender: Sender
  readonly #requester: Requester
  readonly #receivers: Receiver[]
  readonly #takers: Receiver[]
  readonly #readHandle: Reader<Handle>
  /** Undefined for bytes. */
  readonly #codec: Codec | undefined

  constructor({ endpoint, sender, requester, receivers, takers }: ChannelEnds, codec: Codec | undefined) {
    this.#endpoint = endpoint
    this.#sender = sender
    this.#requester = requester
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

  request<R>(message: unknown, options?: WaitOptions): Promise<R> {
    return this.#requester.request(this.#endpoint, this.#sender, message, this.#codec, options) as Promise<R>
  }

  consume(handler: Handler, options?: ConsumeOptions<unknown>): Promise<void> {
    return this.#consume(handler, options, false)
  }

  serve(handler: Handler, options?: ConsumeOptions<unknown>): Promise<void> {
    return this.#consume(handler, options, true)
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

  async #consume(handler: Handler, options: unknown, answers: boolean): Promise<void> {
    checkFunction(handler, 'handler')
    const checked = checkOptions(options, CONSUME_CHECKS)
    // A handler that has timed out may still read its message, which another consumer may finish meanwhile.
    const lends = mayLend(this.#codec, checked.reuse && (checked.attemptTimeoutMs ?? Infinity) === Infinity)
    const supply = new ChannelSupply(this.#endpoint, this.#receiverAmong(this.#takers, checked), lends)
    await new Consumer(supply, this.#codec, handler, checked, answers).run()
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
    const flags = endWithSenders ? native.WITH_SENDERS : 0
    return (receivers[flags] ??= new Receiver(this.#endpoint, flags))
  }
}
