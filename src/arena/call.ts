// One request(), from its start until it settles: its promise, its signal and its timeout.

import { onAbort } from '../runtime/abort'
import type { WaitOptions } from '../runtime/arguments'
import { BytekeelError } from '../runtime/errors'
import { afterTimeout, type Cancel } from '../runtime/timers'
import type { Codec } from './codec'
import { resultOf } from './replies'

/** What a call needs to know of its channel. */
export interface Callee {
  readonly subject: string
}

export class Call<C extends Callee = Callee> {
  readonly promise: Promise<unknown>
  readonly callee: C
  /** Set once it is sent. */
  number: number | undefined
  readonly #codec: Codec | undefined
  #resolve!: (result: unknown) => void
  #reject!: (reason: unknown) => void
  #forgetSignal: Cancel | undefined
  #cancelTimeout: Cancel | undefined
  #sending: AbortController | undefined

  constructor(callee: C, codec: Codec | undefined) {
    this.callee = callee
    this.#codec = codec
    this.promise = new Promise(
      (resolve: (result: unknown) => void, reject: (reason: unknown) => void): void => {
        this.#resolve = resolve
        this.#reject = reject
      },
    )
  }

  /** `giveUp` must reject it. `explain` gives sentences to add to a timeout's message. */
  limit({ signal, timeoutMs }: WaitOptions, giveUp: (reason: unknown) => void, explain: () => string): void {
    this.#forgetSignal = signal && onAbort(signal, (): void => giveUp(signal.reason))
    this.#cancelTimeout = afterTimeout(timeoutMs, (): void => {
      const message = `timed out after ${timeoutMs} ms waiting for a reply on ${this.callee.subject}`
      giveUp(new BytekeelError('ERR_TIMEOUT', message + explain()))
    })
  }

  /** Options that end a wait to send it, once it is rejected. Call after `limit`. */
  whileSending(): WaitOptions {
    return (this.#forgetSignal ?? this.#cancelTimeout)
      ? { signal: (this.#sending = new AbortController()).signal }
      : {}
  }

  settle(kind: number, reply: Buffer): void {
    try {
      this.#resolve(resultOf(kind, reply, this.#codec, this.callee.subject))
    } catch (error) {
      this.#reject(error)
    }
    this.#forgetSignal?.()
    this.#cancelTimeout?.()
  }

  reject(reason: unknown): void {
    this.#reject(reason)
    this.#forgetSignal?.()
    this.#cancelTimeout?.()
    this.#sending?.abort(reason)
  }
}
