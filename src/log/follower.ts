// Durable records, and then new ones as they become durable.

import { onAbort } from '../runtime/abort'
import { MAX_TIMER_MS } from '../runtime/arguments'
import { after, type Cancel, nextTurn } from '../runtime/timers'
import { Cursor, type LogRecord } from './cursor'
import type { LogOpener } from './opener'

/** A file watch may fail, or begin too late. So a read-only follower also polls, with pauses that double up to this. */
const LONGEST_PAUSE_MS = 250

type Step = IteratorResult<LogRecord, undefined>

export class Follower implements AsyncIterableIterator<LogRecord> {
  readonly #opener: LogOpener
  readonly #signal: AbortSignal | undefined
  readonly #steps: AsyncGenerator<LogRecord, undefined>
  #isReturned = false
  #wake: (() => void) | undefined

  constructor(opener: LogOpener, from: number, signal: AbortSignal | undefined) {
    this.#opener = opener
    this.#signal = signal
    this.#steps = this.#follow(new Cursor(opener, from, 0))
  }

  next(): Promise<Step> {
    return this.#steps.next()
  }

  /** Also wakes a next() that is waiting. A bare generator's return() would queue behind that call. */
  return(): Promise<Step> {
    this.#isReturned = true
    this.#wake?.()
    return this.#steps.return(undefined)
  }

  [Symbol.asyncIterator](): this {
    return this
  }

  async *#follow(cursor: Cursor): AsyncGenerator<LogRecord, undefined> {
    let pauseMs = 1
    while (!this.#isReturned) {
      if (this.#signal?.aborted) throw this.#signal.reason
      this.#opener.checkOpen()
      if (cursor.isLoaded) {
        yield cursor.take()
        continue
      }
      pauseMs = (await this.#loadOrSleep(cursor, pauseMs)) ? 1 : Math.min(2 * pauseMs, LONGEST_PAUSE_MS)
    }
    return undefined
  }

  /** Returns whether it has loaded a batch. It listens before it reads, so that it misses no commit in between. */
  async #loadOrSleep(cursor: Cursor, pauseMs: number): Promise<boolean> {
    const { watch } = this.#opener
    let wake!: () => void
    const woken = new Promise<void>((resolve: () => void): void => void (wake = resolve))
    watch.add((this.#wake = wake))
    const stopListening = this.#signal && onAbort(this.#signal, wake)
    let cancelPause: Cancel | undefined
    try {
      // A read that ends at once can be reported without a turn of the event loop, and so can the next thousand.
      const [hasLoaded] = await Promise.all([cursor.loadDurable(), nextTurn()])
      if (hasLoaded) return true
      if (this.#opener.isOpen) watch.expect(cursor.unread)
      cancelPause = after(this.#opener.isReadOnly ? pauseMs : MAX_TIMER_MS, wake, true)
      await woken
      return false
    } finally {
      cancelPause?.()
      stopListening?.()
      watch.delete(wake)
    }
  }
}
