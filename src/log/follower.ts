// Durable records, and then new ones as they become durable.

import { setImmediate } from 'node:timers/promises'

import { onAbort } from '../runtime/abort'
import { native } from '../runtime/native'
import { Cursor, type LogRecord } from './cursor'
import type { LogOpener } from './opener'

/** A file watch may fail, or begin too late. So a follower also polls, with pauses that double up to this. */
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
      cursor.until = native.refreshLog(this.#opener.id).durable
      if (cursor.load()) {
        pauseMs = 1
        // Let the event loop turn, so that catching up on a long log does not starve timers and I/O.
        await setImmediate()
      } else {
        await this.#sleep(cursor.until, pauseMs)
        pauseMs = Math.min(2 * pauseMs, LONGEST_PAUSE_MS)
      }
    }
    return undefined
  }

  async #sleep(durable: number, pauseMs: number): Promise<void> {
    const { watch } = this.#opener
    let wake!: () => void
    const woken = new Promise<void>((resolve: () => void): void => void (wake = resolve))
    watch.add((this.#wake = wake), durable)
    const timer = setTimeout(wake, pauseMs)
    const stopListening = this.#signal && onAbort(this.#signal, wake)
    await woken
    clearTimeout(timer)
    stopListening?.()
    watch.delete(wake)
  }
}
