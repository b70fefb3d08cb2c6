// One delivery of a held message to its handler, and how long to wait before the next.

import type { Delivery } from './channel'

const FIRST_DELAY_MS = 250
const LONGEST_DELAY_MS = 30_000
const JITTER = 0.2

/** The signal is made only if it is asked for, since that takes longer than a small message's whole delivery. */
export class LazyDelivery implements Delivery {
  attempt: number
  #controller: AbortController | undefined
  #isWatched = false

  constructor(attempt: number) {
    this.attempt = attempt
  }

  /** These are static, so that a handler does not see them. */
  static abort(delivery: LazyDelivery, reason: unknown): void {
    ;(delivery.#controller ??= new AbortController()).abort(reason)
  }

  static isAborted(delivery: LazyDelivery): boolean {
    return delivery.#controller?.signal.aborted ?? false
  }

  /** Whether the handler has asked for the signal. */
  static isWatched(delivery: LazyDelivery): boolean {
    return delivery.#isWatched
  }

  get signal(): AbortSignal {
    this.#isWatched = true
    return (this.#controller ??= new AbortController()).signal
  }
}

export function defaultRetryDelayMs(failedAttempt: number): number {
  if (failedAttempt === 1) return 0
  const delayMs = Math.min(FIRST_DELAY_MS * 4 ** (failedAttempt - 2), LONGEST_DELAY_MS / (1 + JITTER))
  return delayMs * (1 + JITTER * Math.random())
}
