// Lets all the callers of one tick share one native job, and so one sync and one wake-up.

import { outcomeOf } from '../runtime/jobs'
import { afterPromises } from '../runtime/timers'

export class TickGroup<T> {
  readonly #startJob: () => number
  #outcome: Promise<T> | undefined
  #settle: ((outcome: Promise<T>) => void) | undefined

  constructor(startJob: () => number) {
    this.#startJob = startJob
  }

  join(): Promise<T> {
    if (this.#outcome !== undefined) return this.#outcome
    // Start the job after the microtasks. The callers that the last job woke run in those, and can join this one.
    afterPromises((): void => this.start())
    return (this.#outcome = new Promise(
      (resolve: (outcome: Promise<T>) => void): void => void (this.#settle = resolve),
    ))
  }

  /** Starts the job now, if anybody has joined. */
  start(): void {
    const settle = this.#settle
    this.#outcome = this.#settle = undefined
    settle?.(outcomeOf<T>(this.#startJob()))
  }
}
