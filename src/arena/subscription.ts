// The iterator behind subscribe(), in an arena or in Redis.

import { onAbort } from '../runtime/abort'
import type { Cancel } from '../runtime/timers'
import { warn } from '../runtime/warnings'
import type { Codec } from './codec'
import type { SubscribeOptions } from './topic'

/** Some messages; or how many were missed before the next; or undefined, once the topic has ended. */
export type News = Buffer[] | number | undefined

export interface Feed {
  readonly subject: string
  checkOpen(): void
  /** The next call may overwrite the messages. */
  read(): News | Promise<News>
  /** A read that waits then settles, in any way. */
  end(): void
}

type Step = IteratorResult<unknown>

const DONE: Step = Object.freeze({ value: undefined, done: true })
const forgotten = new FinalizationRegistry<Feed>((feed: Feed): void => feed.end())

export class Subscription implements AsyncIterableIterator<unknown>, Disposable {
  readonly #feed: Feed
  readonly #codec: Codec | undefined
  readonly #onMissed: ((count: number) => void) | undefined
  readonly #forgetSignal: Cancel | undefined
  #messages: Buffer[] = []
  #next = 0
  /** The last step that had to wait, until it has settled. Later steps follow it. */
  #waiting: Promise<Step> | undefined
  #hasEnded = false
  /** The abort that the next step must report. */
  #abort: { reason: unknown } | undefined

  constructor(feed: Feed, codec: Codec | undefined, { signal, onMissed }: SubscribeOptions) {
    this.#feed = feed
    this.#codec = codec
    this.#onMissed = onMissed
    forgotten.register(this, feed, this)
    const abort = (): void => ((this.#abort = { reason: signal?.reason }), this.#end())
    if (signal?.aborted) abort()
    else this.#forgetSignal = signal && onAbort(signal, abort)
  }

  next(): Promise<Step> {
    const step = this.#waiting === undefined ? this.#step() : this.#waiting.then(this.#step, this.#step)
    if (!(step instanceof Promise)) return Promise.resolve(step)
    const leave = (): unknown => this.#waiting === step && (this.#waiting = undefined)
    step.then(leave, leave)
    return (this.#waiting = step)
  }

  return(): Promise<Step> {
    this[Symbol.dispose]()
    return Promise.resolve(DONE)
  }

  [Symbol.asyncIterator](): this {
    return this
  }

  [Symbol.dispose](): void {
    this.#abort = undefined
    this.#end()
  }

  readonly #step = (): Step | Promise<Step> => {
    try {
      while (!this.#hasEnded && this.#next === this.#messages.length) {
        const news = this.#feed.read()
        if (news instanceof Promise) return news.then(this.#stepAfter, this.#fail)
        this.#note(news)
      }
      if (this.#hasEnded) return this.#lastStep()
      this.#feed.checkOpen()
      const bytes = this.#messages[this.#next++]
      return { value: this.#codec === undefined ? bytes : this.#codec.decode(bytes), done: false }
    } catch (error) {
      return this.#fail(error)
    }
  }

  readonly #stepAfter = (news: News): Step | Promise<Step> => {
    try {
      if (!this.#hasEnded) this.#note(news)
    } catch (error) {
      return this.#fail(error)
    }
    return this.#step()
  }

  /** A loop that an error leaves does not call `return`. */
  readonly #fail = (reason: unknown): Step | Promise<Step> => {
    if (this.#hasEnded) return this.#lastStep()
    this.#end()
    return Promise.reject(reason)
  }

  #note(news: News): void {
    if (news === undefined) return this.#end()
    if (typeof news !== 'number') {
      this.#messages = news
      this.#next = 0
    } else if (this.#onMissed !== undefined) {
      this.#onMissed(news)
    } else {
      const what = `${this.#feed.subject}: a subscription was too slow, and has missed ${news} of its messages`
      warn({
        code: 'BYTEKEEL_MESSAGES_MISSED',
        message: `${what}; read faster, or raise maxBytes or maxWaitMs`,
      })
    }
  }

  #lastStep(): Step | Promise<Step> {
    const abort = this.#abort
    this.#abort = undefined
    return abort === undefined ? DONE : Promise.reject(abort.reason)
  }

  #end(): void {
    if (this.#hasEnded) return
    this.#hasEnded = true
    this.#messages = []
    this.#forgetSignal?.()
    forgotten.unregister(this)
    this.#feed.end()
  }
}
