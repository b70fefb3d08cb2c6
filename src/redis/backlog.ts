// What Redis has published, and one subscription has yet to read. Redis waits for no subscriber, so a slow one keeps its
// messages here, and drops the oldest by the topic's limits.

import { Buffer } from 'node:buffer'

import type { Feed, News } from '../arena/subscription'
import { nextTurn } from '../runtime/timers'
import type { Lifetime } from './lifetime'
import { endOfMessage, HEADER_BYTES } from './outbox'
import type { Session } from './session'

export interface BacklogLimits {
  maxBytes: number
  maxWaitMs: number
}

/** A batch starts with the position of its first message. */
const POSITION_BYTES = 16
/** However short a time a subscription has been behind. */
const MOST_BYTES = 256 * 2 ** 20
/** A batch takes memory beside its bytes. */
const BATCH_BYTES = 128

export class Backlog implements Feed {
  readonly subject: string
  readonly #session: Session
  readonly #lifetime: Lifetime
  readonly #limits: BacklogLimits
  readonly #onEnd: () => void
  #batches: Buffer[] = []
  #first = 0
  #bytes = 0
  #behindSince: number | undefined
  /** The position of the next message that the subscription is owed. */
  #position: number | undefined
  #born = 0
  #failure: { reason: unknown } | undefined
  #wake: (() => void) | undefined

  constructor(session: Session, lifetime: Lifetime, limits: BacklogLimits, onEnd: () => void) {
    const forgetClose = lifetime.onClose((): void => this.#wake?.())
    this.subject = lifetime.subject
    this.#session = session
    this.#lifetime = lifetime
    this.#limits = limits
    this.#onEnd = (): void => (forgetClose(), onEnd())
  }

  add(batch: Buffer): void {
    if (!this.#lifetime.isOpen) return
    if (this.#position === undefined)
      [this.#born, this.#position] = [batch.readDoubleBE(0), batch.readDoubleBE(8)]
    // A copy, since other subscriptions get the same Buffer, and it may keep a larger one alive.
    this.#batches.push(Buffer.from(batch))
    this.#bytes += batch.length + BATCH_BYTES
    const { maxBytes, maxWaitMs } = this.#limits
    if (this.#bytes > maxBytes) {
      const isPassedOver = performance.now() - (this.#behindSince ??= performance.now()) >= maxWaitMs
      const most = isPassedOver ? maxBytes : Math.max(maxBytes, MOST_BYTES)
      while (this.#bytes > most && this.#first < this.#batches.length - 1) this.#shift()
    }
    this.#wake?.()
  }

  fail(reason: unknown): void {
    this.#failure = { reason }
    this.#wake?.()
  }

  checkOpen(): void {
    this.#lifetime.checkOpen()
  }

  read(): News | Promise<News> {
    this.checkOpen()
    const batch = this.#batches[this.#first]
    if (batch === undefined) return this.#wait()
    const [born, position] = [batch.readDoubleBE(0), batch.readDoubleBE(8)]
    // If Redis has lost its count, all that it has counted since was missed.
    const missed = position - (born === this.#born ? (this.#position as number) : 0)
    this.#born = born
    this.#position = position
    if (missed > 0) return missed
    const messages = unpack(this.#shift())
    this.#position += messages.length
    // With a backlog, the event loop would not turn.
    return this.#first % 64 === 63 ? nextTurn().then((): News => messages) : messages
  }

  end(): void {
    this.#batches = []
    this.#onEnd()
    this.#wake?.()
  }

  #wait(): Promise<News> {
    if (this.#failure !== undefined) throw this.#failure.reason
    this.#behindSince = undefined
    const woken = new Promise((resolve: (news: News) => void): void => {
      this.#wake = (): void => ((this.#wake = undefined), resolve([]))
    })
    return this.#session.holding(woken)
  }

  #shift(): Buffer {
    const batch = this.#batches[this.#first++]
    this.#bytes -= batch.length + BATCH_BYTES
    if (2 * this.#first >= this.#batches.length)
      [this.#batches, this.#first] = [this.#batches.slice(this.#first), 0]
    return batch
  }
}

function unpack(batch: Buffer): Buffer[] {
  const messages: Buffer[] = []
  for (let at = POSITION_BYTES; at < batch.length;)
    messages.push(batch.subarray(at + HEADER_BYTES, (at = endOfMessage(batch, at))))
  return messages
}
