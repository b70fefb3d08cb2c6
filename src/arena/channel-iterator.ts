// The iterator behind messages(), batches() and handles().

import { overdueTurn } from './fair-turn'
import type { Reader } from './readers'
import { NOT_YET, type Receiver } from './receiver'

/** Not a generator, which costs more promises per step and cannot be stopped by `return` while it waits. */
export class ChannelIterator<T extends object> implements AsyncIterableIterator<T> {
  readonly #receiver: Receiver
  readonly #read: Reader<T>
  readonly #signal: AbortSignal | undefined
  /** Each ends one `next` that is waiting. */
  readonly #cancellers = new Set<() => void>()
  #isFinished = false

  constructor(receiver: Receiver, read: Reader<T>, signal: AbortSignal | undefined) {
    this.#receiver = receiver
    this.#read = read
    this.#signal = signal
  }

  next(): Promise<IteratorResult<T>> {
    // Yield to the event loop before taking a message, because the caller may leave its loop meanwhile.
    const turn = overdueTurn()
    return turn === undefined ? this.#step() : this.#stepAfter(turn)
  }

  return(): Promise<IteratorResult<T>> {
    this.#isFinished = true
    // Cancel the last call first. Cancelling the head of the line would serve the calls behind it.
    for (const cancel of Array.from(this.#cancellers).toReversed()) cancel()
    return Promise.resolve(resultOf<T>(undefined))
  }

  [Symbol.asyncIterator](): this {
    return this
  }

  #stepAfter(turn: Promise<void>): Promise<IteratorResult<T>> {
    return turn.then((): Promise<IteratorResult<T>> => this.#step())
  }

  #step(): Promise<IteratorResult<T>> {
    if (this.#isFinished) return Promise.resolve(resultOf<T>(undefined))
    try {
      if (this.#signal?.aborted) throw this.#signal.reason
      const outcome = this.#receiver.now(this.#read, true)
      if (outcome !== NOT_YET) return Promise.resolve(resultOf(outcome))
      return this.#receiver.later(this.#read, { signal: this.#signal }, this.#cancellers).then(resultOf)
    } catch (error) {
      return Promise.reject(error)
    }
  }
}

function resultOf<T>(value: T | undefined): IteratorResult<T> {
  return value === undefined ? { value: undefined, done: true } : { value, done: false }
}
