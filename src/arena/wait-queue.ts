// Calls that wait for the same thing, served first come, first served.

import { onAbort } from '../runtime/abort'
import type { WaitOptions } from '../runtime/arguments'
import { BytekeelError } from '../runtime/errors'
import { native } from '../runtime/native'
import { afterTimeout } from '../runtime/timers'
import { type Sleeper, sleepOn, stopSleeping } from './wakeups'

/** One try of a call. Returns `native.DONE` after calling `resolve`, or the bell to wait for; or throws. */
export type Attempt<T> = (resolve: (value: T) => void) => number

/** Hooks between a waiting call and its wait queue. */
export interface WaitHooks<T> {
  /** Runs once, as the call leaves the wait queue for any reason. */
  onLeave?: () => void
  /** Set while the call waits: takes it out of the wait queue, and resolves it with the value. */
  withdraw?: (value: T) => void
}

interface Waiter {
  attempt(): number
  reject(reason: unknown): void
  cleanUp(): void
  previous: Waiter | undefined
  next: Waiter | undefined
}

export class WaitQueue implements Sleeper {
  readonly #goal: string
  readonly #cause: (() => string) | undefined
  #first: Waiter | undefined
  #last: Waiter | undefined
  /** What the first call was last told to wait for. */
  #bell: number = native.DONE

  /** `goal` is the end of the sentence "timed out waiting for ...". */
  constructor(goal: string, cause?: () => string) {
    this.#goal = goal
    this.#cause = cause
  }

  /** Sentences that say why the first call waits. Empty if no cause is found. */
  explain(): string {
    return (this.#cause?.() ?? '') + native.explainWait(this.#bell)
  }

  /**
   * Serves the waiting calls that can finish now. Returns whether the wait queue is then empty, so a new call may go ahead.
   */
  isClear(): boolean {
    if (this.#first === undefined) return true
    const bell = this.#serve()
    if (bell !== undefined && bell !== this.#bell) this.wake()
    return this.#first === undefined
  }

  join<T>(attempt: Attempt<T>, { signal, timeoutMs }: WaitOptions, hooks: WaitHooks<T> = {}): Promise<T> {
    return new Promise<T>((resolve: (value: T) => void, reject: (reason: unknown) => void): void => {
      const giveUp = (reason: unknown): void => {
        reject(reason)
        this.#withdraw(waiter)
      }
      const timeOut = (): void => {
        const message = `timed out after ${timeoutMs} ms waiting for ${this.#goal}`
        giveUp(new BytekeelError('ERR_TIMEOUT', message + this.explain()))
      }
      const forgetSignal = signal && onAbort(signal, (): void => giveUp(signal.reason))
      const cancelTimeout = afterTimeout(timeoutMs, timeOut)
      const waiter: Waiter = {
        attempt: (): number => {
          // One signal may end many waits, and the first to leave wakes the rest.
          if (signal?.aborted) throw signal.reason
          return attempt(resolve)
        },
        reject,
        cleanUp: (): void => {
          cancelTimeout?.()
          forgetSignal?.()
          hooks.withdraw = undefined
          hooks.onLeave?.()
        },
        previous: this.#last,
        next: undefined,
      }
      hooks.withdraw = (value: T): void => (resolve(value), this.#withdraw(waiter))
      this.#append(waiter)
    })
  }

  wake(): void {
    let bell = this.#serve()
    while (bell !== undefined) {
      sleepOn(bell, this)
      this.#bell = bell
      const first = this.#first
      bell = this.#serve()
      if (bell === this.#bell && this.#first === first) return
    }
  }

  rejectAll(reason: unknown): void {
    for (let waiter = this.#first; waiter !== undefined; waiter = this.#first) {
      waiter.reject(reason)
      this.#remove(waiter)
    }
  }

  /** Serves calls in order until one has to wait. Returns that call's bell, or undefined if the wait queue is empty. */
  #serve(): number | undefined {
    for (let waiter = this.#first; waiter !== undefined; waiter = this.#first) {
      try {
        const status = waiter.attempt()
        if (status !== native.DONE) return status
      } catch (error) {
        waiter.reject(error)
      }
      this.#remove(waiter)
    }
    return undefined
  }

  #append(waiter: Waiter): void {
    if (this.#last === undefined) this.#first = waiter
    else this.#last.next = waiter
    this.#last = waiter
    if (this.#first === waiter) this.wake()
  }

  #withdraw(waiter: Waiter): void {
    const wasFirst = waiter === this.#first
    this.#remove(waiter)
    // The next call may need less room.
    if (wasFirst) this.wake()
  }

  #remove(waiter: Waiter): void {
    if (waiter.previous === undefined) this.#first = waiter.next
    else waiter.previous.next = waiter.next
    if (waiter.next === undefined) this.#last = waiter.previous
    else waiter.next.previous = waiter.previous
    waiter.cleanUp()
    if (this.#first === undefined) stopSleeping(this)
  }
}
