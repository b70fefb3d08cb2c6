// The calls of one thread that wait for one lock or load, in their order.

import type { Buffer } from 'node:buffer'

import { onAbort } from '../runtime/abort'
import type { WaitOptions } from '../runtime/arguments'
import { BytekeelError, describe } from '../runtime/errors'
import { afterTimeout } from '../runtime/timers'
import type { CacheOpener } from './opener'

const MAX_WAITERS = 2 ** 20

export interface Waiter<T> {
  opener: CacheOpener
  resolve(outcome: T): void
  reject(error: unknown): void
}

export class Waiters<T> {
  readonly #name: Buffer
  readonly #onAllGivenUp: () => void
  readonly #all = new Set<Waiter<T>>()
  /** A new iterator would first walk over every waiter that has left. */
  readonly #cursor = this.#all.values()
  #first: Waiter<T> | undefined

  constructor(name: Buffer, onAllGivenUp: () => void) {
    this.#name = name
    this.#onAllGivenUp = onAllGivenUp
  }

  get size(): number {
    return this.#all.size
  }

  get first(): Waiter<T> | undefined {
    if (this.#all.size > 0) this.#first ??= this.#cursor.next().value
    return this.#first
  }

  add(opener: CacheOpener, { signal, timeoutMs }: WaitOptions): Promise<T> {
    return new Promise((resolve: Waiter<T>['resolve'], reject: Waiter<T>['reject']): void => {
      if (opener.waiters.size >= MAX_WAITERS)
        throw new BytekeelError(
          'ERR_OUT_OF_MEMORY',
          `${opener.subject}: ${MAX_WAITERS} calls are waiting already`,
        )
      const leave = (): boolean => {
        if (this.#first === waiter) this.#first = undefined
        cancelTimeout?.()
        stopListening?.()
        opener.waiters.delete(waiter)
        return this.#all.delete(waiter)
      }
      const waiter: Waiter<T> = {
        opener,
        resolve: (outcome: T): void => (leave(), resolve(outcome)),
        reject: (error: unknown): void => {
          reject(error)
          if (leave() && this.#all.size === 0) this.#onAllGivenUp()
        },
      }
      const timeOut = (): void => {
        const cause = `${describe(this.#name.toString())} was held for over ${timeoutMs} ms`
        waiter.reject(new BytekeelError('ERR_TIMEOUT', `${opener.subject}: ${cause}`))
      }
      const cancelTimeout = afterTimeout(timeoutMs, timeOut)
      const stopListening = signal && onAbort(signal, (): void => waiter.reject(signal.reason))
      this.#all.add(waiter)
      opener.waiters.add(waiter)
    })
  }

  resolveAll(outcome: T): void {
    for (const waiter of this.#all) waiter.resolve(outcome)
  }

  rejectAll(error: unknown): void {
    for (const waiter of this.#all) waiter.reject(error)
  }
}
