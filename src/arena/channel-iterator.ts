// The iterator behind messages(), batches() and handles().

import { overdueTurn } from './fair-turn'
import type { Reader } from './readers'
import { NOT_YET, type Receiver } from './receiver'

/** What a loop does besides taking. */
export interface Steps<T, V> {
  /** Makes a step's value. If it throws, that step fails. */
  present(taken: T): V
  /** Runs as each step begins, and as the loop is left. The last step's value is then no longer needed. */
  letGo?(): void
  /** Runs before each take. If it throws, that step fails and takes nothing. */
  check?(): void
}

/** Not a generator, which costs more promises per step and cannot be stopped by `return` while it waits. */
export class ChannelIterator<T extends object, V = T> implements AsyncIterableIterator<V> {
  readonly #receiver: Receiver
  readonly #read: Reader<T>
  readonly #signal: AbortSignal | undefined
  readonly #steps: Steps<T, V> | undefined
  /** Each ends one `next` that is waiting. */
  readonly #cancellers = new Set<() => void>()
  #isFinished = false

  constructor(receiver: Receiver, read: Reader<T>, signal: AbortSignal | undefined, steps?: Steps<T, V>) {
    this.#receiver = receiver
    this.#read = read
    this.#signal = signal
    this.#steps = steps
  }

  next(): Promise<IteratorResult<V>> {
    this.#steps?.letGo?.()
    // Yield to the event loop before taking a message, because the caller may leave its loop meanwhile.
    const turn = overdueTurn()
    return turn === undefined ? this.#step() : this.#stepAfter(turn)
  }

  return(): Promise<IteratorResult<V>> {
    this.#isFinished = true
    this.#steps?.letGo?.()
    // Cancel the last call first. Cancelling the head of the wait queue would serve the calls behind it.
    for (const cancel of Array.from(this.#cancellers).toReversed()) cancel()
    return Promise.resolve(this.#resultOf(undefined))
  }

  [Symbol.asyncIterator](): this {
    return this
  }

  #stepAfter(turn: Promise<void>): Promise<IteratorResult<V>> {
    return turn.then((): Promise<IteratorResult<V>> => this.#step())
  }

  #step(): Promise<IteratorResult<V>> {
    if (this.#isFinished) return Promise.resolve(this.#resultOf(undefined))
    try {
      if (this.#signal?.aborted) throw this.#signal.reason
      this.#steps?.check?.()
      const outcome = this.#receiver.now(this.#read, true)
      if (outcome !== NOT_YET) return Promise.resolve(this.#resultOf(outcome))
      return this.#receiver.later(this.#read, { signal: this.#signal }, this.#cancellers).then(this.#resultOf)
    } catch (error) {
      return Promise.reject(error)
    }
  }

  readonly #resultOf = (taken: T | undefined): IteratorResult<V> => {
    if (taken === undefined) return { value: undefined, done: true }
    return {
      value: this.#steps === undefined ? (taken as unknown as V) : this.#steps.present(taken),
      done: false,
    }
  }
}
