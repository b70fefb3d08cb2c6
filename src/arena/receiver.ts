// One opener's receiving calls that wait for the same thing, and so share a wait queue.

import type { WaitOptions } from '../runtime/arguments'
import { native } from '../runtime/native'
import type { Endpoint } from './endpoint'
import { noteNoWait, resolveFairly } from './fair-turn'
import type { Reader } from './readers'
import type { WaitHooks, WaitQueue } from './wait-queue'

/** Returned in place of a result when nothing is queued. */
export const NOT_YET: unique symbol = Symbol('not yet')

const { DONE, ENDED, LINGERING } = native

/** Each call gives undefined once the channel has ended. */
export class Receiver {
  readonly #endpoint: Endpoint
  readonly #flags: number
  readonly #waiting: WaitQueue

  constructor(endpoint: Endpoint, flags: number) {
    native.becomeReceiver(endpoint.id)
    this.#endpoint = endpoint
    this.#flags = flags
    this.#waiting = endpoint.newWaitQueue(`a message on ${endpoint.subject}`)
  }

  receive<T extends object>(read: Reader<T>, options: WaitOptions): Promise<T | undefined> {
    const outcome = this.now(read, true)
    return outcome === NOT_YET ? this.later(read, options) : resolveFairly(outcome)
  }

  now<T extends object>(read: Reader<T>, mayLinger: boolean): T | undefined | typeof NOT_YET {
    this.#endpoint.checkOpen()
    if (!this.#waiting.isClear()) return NOT_YET
    const outcome = read(mayLinger ? this.#flags | LINGERING : this.#flags)
    if (typeof outcome === 'number' && outcome !== ENDED) return NOT_YET
    noteNoWait()
    return typeof outcome === 'number' ? undefined : outcome
  }

  /** Until it settles, `cancellers` has a function that ends the wait as if the channel had ended. */
  later<T extends object>(
    read: Reader<T>,
    options: WaitOptions,
    cancellers?: Set<() => void>,
  ): Promise<T | undefined> {
    const cancel = (): void => hooks.withdraw?.(undefined)
    const hooks: WaitHooks<T | undefined> = { onLeave: (): void => void cancellers?.delete(cancel) }
    cancellers?.add(cancel)
    const attempt = (resolve: (value: T | undefined) => void): number => {
      const outcome = read(this.#flags)
      if (typeof outcome === 'number' && outcome !== ENDED) return outcome
      resolve(typeof outcome === 'number' ? undefined : outcome)
      return DONE
    }
    return this.#waiting.join(attempt, options, hooks)
  }

  /** Lets the waiting calls try again now. */
  retry(): void {
    this.#waiting.isClear()
  }
}
