// Notice of the writes under a prefix.

import { Buffer } from 'node:buffer'

import { onAbort } from '../runtime/abort'
import { checkOptions, type Checks, checkSignal } from '../runtime/arguments'
import { outcomeOf } from '../runtime/jobs'
import { native } from '../runtime/native'
import { nextTurn } from '../runtime/timers'
import { Found } from './found'
import { toSoughtKey } from './keys'
import type { TreeOpener } from './opener'

type Written<K> = { keys: K[] | undefined }
type Step<K> = IteratorResult<Written<K>, undefined>
type Numbers = [tree: number, watch: number]

const WATCH_CHECKS: Checks<{ signal?: AbortSignal }> = { signal: checkSignal }

const garbage = new FinalizationRegistry<Numbers>((numbers: Numbers): void => native.endWatch(...numbers))

/** @internal */
export class Watch<K> implements AsyncIterableIterator<Written<K>> {
  readonly #opener: TreeOpener
  readonly #signal: AbortSignal | undefined
  readonly #numbers: Numbers
  readonly #steps: AsyncGenerator<Written<K>, undefined> = this.#watch()
  #isReturned = false

  constructor(opener: TreeOpener, prefix: unknown, options: unknown) {
    this.#signal = checkOptions(options, WATCH_CHECKS).signal
    this.#opener = opener
    this.#numbers = [opener.id, native.watchTree(opener.id, Buffer.from(toSoughtKey(prefix, 'prefix')))]
    garbage.register(this, this.#numbers, this)
  }

  next(): Promise<Step<K>> {
    return this.#steps.next()
  }

  /** Also wakes a next() that is waiting. A bare generator's return() would queue behind that call. */
  return(): Promise<Step<K>> {
    this.#isReturned = true
    this.#end()
    return this.#steps.return(undefined)
  }

  [Symbol.asyncIterator](): this {
    return this
  }

  async *#watch(): AsyncGenerator<Written<K>, undefined> {
    try {
      for (;;) yield { keys: this.#decode(await this.#take()) }
    } catch (error) {
      if (this.#isReturned) return undefined
      if (this.#signal?.aborted) throw this.#signal.reason
      this.#opener.checkOpen()
      throw error
    } finally {
      this.#end()
    }
  }

  async #take(): Promise<Buffer | undefined> {
    this.#signal?.throwIfAborted()
    this.#opener.checkOpen()
    const stopListening = this.#signal && onAbort(this.#signal, (): void => this.#end())
    try {
      // A job that ends at once can be reported without a turn of the event loop, and so can the next thousand.
      const written = outcomeOf<Buffer | undefined>(native.awaitWrites(...this.#numbers))
      return (await Promise.all([written, nextTurn()]))[0]
    } finally {
      stopListening?.()
    }
  }

  /** A key that the encoding cannot carry must not end the watch, so it counts as any key. */
  #decode(bytes: Buffer | undefined): K[] | undefined {
    if (bytes === undefined) return undefined
    const found = Found.adopt<K, never>(this.#opener, bytes)
    try {
      return Array.from({ length: found.count }, (_: unknown, index: number): K => found.key(index))
    } catch {
      return undefined
    }
  }

  #end(): void {
    garbage.unregister(this)
    native.endWatch(...this.#numbers)
  }
}
