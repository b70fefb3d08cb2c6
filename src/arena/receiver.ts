// One opener's receiving calls that wait for the same thing, and so share a waiting line.

import type { WaitOptions } from '../runtime/arguments'
import { native } from '../runtime/native'
import type { Endpoint } from './endpoint'
import { noteNoWait, resolveFairly } from './fair-turn'
import type { Reader } from './readers'
import type { WaitHooks, WaitingLine } from './waiting-line'

/** Returned in place of a result when nothing is queued. */
export const NOT_YET: unique symbol = Symbol('not yet')

const { DONE, ENDED, LINGERING } = native

/** Each call gives undefined once the channel has ended. */
export class Receiver {
  readonly #endpoint: Endpoint
  readonly #manner: number
  readonly #line: WaitingLine

  constructor(endpoint: Endpoint, manner: number) {
    native.becomeReceiver(endpoint.id)
    this.#endpoint = endpoint
    this.#manner = manner
    this.#line = endpoint.newLine(`a message on ${endpoint.subject}`)
  }

  receive<T extends object>(read: Reader<T>, options: WaitOptions): Promise<T | undefined> {
    const outcome = this.now(read, true)
    return outcome === NOT_YET ? this.later(read, options) : resolveFairly(outcome)
  }

  now<T extends object>(read: Reader<T>, mayLinger: boolean): T | undefined | typeof NOT_YET {
    this.#endpoint.checkOpen()
    if (!this.#line.isClear()) return NOT_YET
    const outcome = read(mayLinger ? this.#manner | LINGERING : this.#manner)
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
      const outcome = read(this.#manner)
      if (typeof outcome === 'number' && outcome !== ENDED) return outcome
      resolve(typeof outcome === 'number' ? undefined : outcome)
      return DONE
    }
    return this.#line.join(attempt, options, hooks)
  }

  /** Lets the waiting calls try again now. */
  retry(): void {
    this.#line.isClear()
  }
}
