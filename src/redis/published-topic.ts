// A topic's calls, in Redis.

import { Buffer } from 'node:buffer'

import type { Codec } from '../arena/codec'
import { SUBSCRIBE_CHECKS } from '../arena/options'
import { Subscription } from '../arena/subscription'
import type { SubscribeOptions } from '../arena/topic'
import { checkOptions, type WaitOptions } from '../runtime/arguments'
import type { BytekeelError } from '../runtime/errors'
import { Backlog, type BacklogLimits } from './backlog'
import { Lifetime } from './lifetime'
import type { Listener } from './listener'
import { MAX_MESSAGE_BYTES, Outbox } from './outbox'
import { PUBLISH } from './scripts'
import type { Session } from './session'
import type { RedisTopic } from './types'

/** What the encodings of one topic share in one opener, so that its calls keep their order. */
export class TopicEnds {
  readonly lifetime: Lifetime
  readonly outbox: Outbox
  readonly #session: Session
  readonly #listener: Listener
  readonly #key: string
  readonly #limits: BacklogLimits

  constructor(session: Session, listener: Listener, name: string, limits: BacklogLimits) {
    this.lifetime = new Lifetime(`topic ${JSON.stringify(name)} of ${session.subject}`)
    this.outbox = new Outbox(
      session,
      this.lifetime.subject,
      MAX_MESSAGE_BYTES.topic,
      (pieces: Buffer[], count: number): Promise<number> => this.#deliver(pieces, count),
    )
    this.#session = session
    this.#listener = listener
    this.#key = `${session.prefix}topic:${name}`
    this.#limits = limits
    this.lifetime.onClose((reason: BytekeelError): unknown => this.outbox.finish(reason))
  }

  subscribe(): Backlog {
    this.lifetime.checkOpen()
    const backlog = new Backlog(this.#session, this.lifetime, this.#limits, (): void =>
      this.#listener.remove(backlog),
    )
    this.#listener.add(this.#key, backlog)
    return backlog
  }

  async #deliver(pieces: Buffer[], count: number): Promise<number> {
    // So that this opener's own subscriptions get it.
    await this.#listener.subscribeAll()
    return this.#session.run(
      PUBLISH,
      [this.#key],
      Buffer.concat(pieces),
      `${count}`,
      this.#listener.channelOf(this.#key),
    )
  }
}

export class PublishedTopic implements RedisTopic<unknown> {
  readonly #ends: TopicEnds
  /** Undefined for bytes. */
  readonly #codec: Codec | undefined

  constructor(ends: TopicEnds, codec: Codec | undefined) {
    this.#ends = ends
    this.#codec = codec
  }

  publish(message: unknown, options?: WaitOptions): Promise<void> {
    return this.#ends.outbox.send(message, this.#codec, options)
  }

  publishMany(messages: readonly unknown[], options?: WaitOptions): Promise<void> {
    return this.#ends.outbox.sendMany(messages, this.#codec, options)
  }

  subscribe(options?: SubscribeOptions): AsyncIterableIterator<unknown> & Disposable {
    const checked = checkOptions(options, SUBSCRIBE_CHECKS)
    return new Subscription(this.#ends.subscribe(), this.#codec, checked)
  }

  close(): Promise<void> {
    return this.#ends.lifetime.close()
  }
}
