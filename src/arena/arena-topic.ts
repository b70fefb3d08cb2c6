// A topic's calls, and the topics that one opener has open.

import { checkName, checkOptions, type WaitOptions } from '../runtime/arguments'
import { native } from '../runtime/native'
import type { ValueEncoding } from '../runtime/value-encodings'
import { warnOfIgnoredOptions } from '../runtime/warnings'
import { type Codec, codecFor } from './codec'
import { Endpoint } from './endpoint'
import type { Opener } from './opener'
import { SUBSCRIBE_CHECKS } from './options'
import { RingReader } from './ring-reader'
import { Sender } from './sender'
import { whyPublishWaits } from './stall'
import { Subscription } from './subscription'
import type { SubscribeOptions, Topic, TopicOptions, TopicStats } from './topic'

/** A publisher that waits tries again at least this often, which is when subscriptions are charged for it. */
const LONGEST_RETRY_MS = 250

/** What the encodings of one topic share in one opener, so that its calls keep their order. */
interface Opened {
  name: string
  endpoint: Endpoint
  sender: Sender
  settings: { maxBytes: number; maxWaitMs: number }
  byEncoding: Partial<Record<ValueEncoding, ArenaTopic>>
}

export class OpenTopics {
  readonly #opener: Opener
  readonly #byName = new Map<string, Opened>()

  constructor(opener: Opener) {
    this.#opener = opener
  }

  open(name: string, options: TopicOptions): ArenaTopic {
    const opened = this.#byName.get(name) ?? this.#openAnew(checkName(name), options)
    const { valueEncoding = 'buffer' } = options
    warnOfIgnoredOptions(opened.endpoint.subject, ['maxBytes', 'maxWaitMs'], options, opened.settings)
    return (opened.byEncoding[valueEncoding] ??= new ArenaTopic(opened, codecFor('topic', valueEncoding)))
  }

  #openAnew(name: string, { maxBytes, maxWaitMs }: TopicOptions): Opened {
    const { id, ...settings } = native.openTopic(this.#opener.id, name, maxBytes, maxWaitMs)
    const endpoint = new Endpoint(
      this.#opener,
      id,
      `topic ${JSON.stringify(name)}`,
      (): void => void this.#byName.delete(name),
    )
    const retryMs = Math.max(1, Math.min(settings.maxWaitMs / 4, LONGEST_RETRY_MS))
    const sender = new Sender(endpoint, (): string => whyPublishWaits(endpoint), retryMs)
    const opened = { name, endpoint, sender, settings, byEncoding: {} }
    this.#byName.set(name, opened)
    return opened
  }
}

export class ArenaTopic implements Topic<unknown> {
  readonly #name: string
  readonly #endpoint: Endpoint
  readonly #sender: Sender
  /** Undefined for bytes. */
  readonly #codec: Codec | undefined

  constructor({ name, endpoint, sender }: Opened, codec: Codec | undefined) {
    this.#name = name
    this.#endpoint = endpoint
    this.#sender = sender
    this.#codec = codec
  }

  /** The numbers by which the arena knows this opener, and the live openers that subscribe. */
  static membersOf(topic: ArenaTopic): { own: number; subscribers: number[] } {
    return native.topicMembers(topic.#endpoint.id)
  }

  publish(message: unknown, options?: WaitOptions): Promise<void> {
    return this.#sender.send(message, this.#codec, options)
  }

  publishMany(messages: readonly unknown[], options?: WaitOptions): Promise<void> {
    return this.#sender.sendMany(messages, this.#codec, options)
  }

  subscribe(options?: SubscribeOptions): AsyncIterableIterator<unknown> & Disposable {
    const checked = checkOptions(options, SUBSCRIBE_CHECKS)
    this.#endpoint.checkOpen()
    const reader = new RingReader(
      this.#endpoint,
      this.#name,
      this.#codec === undefined && checked.reuse === true,
    )
    return new Subscription(reader, this.#codec, checked)
  }

  stats(): TopicStats {
    this.#endpoint.checkOpen()
    const { subscribers, published, missed } = native.topicStats(this.#endpoint.id)
    return { subscribers, published, missed }
  }

  close(): void {
    this.#endpoint.close()
  }

  [Symbol.dispose](): void {
    this.close()
  }
}
