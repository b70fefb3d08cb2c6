// One thread's loads. The callers that miss one key form a batch. Once it may, its first caller loads, and answers them all.
//
// Callers that come during a load form the next batch. So an answer is never older than its question, and nobody waits
// in single file for a load that keeps failing.

import { Buffer } from 'node:buffer'

import type { WaitOptions } from '../runtime/arguments'
import { native } from '../runtime/native'
import { hot } from './hot-calls'
import type { CacheOpener } from './opener'
import { Waiters } from './waiters'
import type { Watched, Watcher } from './watcher'

/** A batch waits for so many loads that store nothing. It then loads without the right to, beside whoever has that. */
const MAX_AWAITED_LOADS = 2

/** `bytes` is the encoded value, or undefined if the load found nothing. */
export type Answer = { bytes: string | Uint8Array | undefined } | { error: unknown }

/** The caller's turn to load. */
export interface Load {
  /** What to store the value by, or 0 if it must not be stored. */
  number: number
  /** Without an answer, the rest of the batch starts over. A second call does nothing. */
  end(answer?: Answer): void
}

/** Undefined means that the caller should look in the cache again. */
export type Outcome = Load | Answer | undefined

export class Loads {
  readonly cacheId: number
  readonly watcher: Watcher
  /** The batches whose load has not begun. */
  readonly batches: Map<string, Batch> = new Map()

  constructor(cacheId: number, watcher: Watcher) {
    this.cacheId = cacheId
    this.watcher = watcher
  }

  wait(opener: CacheOpener, key: Buffer, wait: WaitOptions): Promise<Outcome> {
    const id = key.toString('latin1')
    const known = this.batches.get(id)
    const batch = known ?? new Batch(this, id, key)
    this.batches.set(id, batch)
    const outcome = batch.waiters.add(opener, wait)
    if (known === undefined) batch.look()
    return outcome
  }
}

class Batch implements Watched {
  readonly waiters: Waiters<Outcome>
  readonly #loads: Loads
  readonly #id: string
  readonly #key: Buffer
  #lastAwaited: number | undefined
  #awaitedCount = 0

  constructor(loads: Loads, id: string, key: Buffer) {
    this.waiters = new Waiters(key, (): void => this.#close())
    this.#loads = loads
    this.#id = id
    this.#key = key
  }

  look(): void {
    const { cacheId, watcher } = this.#loads
    try {
      if (this.waiters.size === 0 || hot.ttl(cacheId, this.#key) !== -1) {
        this.#close()
        return this.waiters.resolveAll(undefined)
      }
      const number = native.beginCacheLoad(cacheId, this.#key)
      if (number > 0) return this.#begin(number)
      if (number !== this.#lastAwaited && ++this.#awaitedCount > MAX_AWAITED_LOADS) return this.#begin(0)
      this.#lastAwaited = number
      watcher.add(this)
    } catch (error) {
      this.waiters.rejectAll(error)
    }
  }

  #begin(number: number): void {
    const { first } = this.waiters
    if (first === undefined) return
    const end = (answer?: Answer): void => {
      if (first.opener.releases.delete(end)) this.#end(number, answer)
    }
    this.#close()
    first.opener.releases.add(end)
    first.resolve({ number, end })
  }

  #end(number: number, answer: Answer | undefined): void {
    // The loader may change its bytes before the others have read them.
    const bytes =
      this.waiters.size > 0 && answer !== undefined && 'bytes' in answer ? answer.bytes : undefined
    this.waiters.resolveAll(typeof bytes === 'object' ? { bytes: Buffer.from(bytes) } : answer)
    if (number > 0) native.endCacheLoad(this.#loads.cacheId, this.#key, number)
    this.#loads.batches.get(this.#id)?.look()
  }

  /** Later callers form another batch. */
  #close(): void {
    if (this.#loads.batches.get(this.#id) === this) this.#loads.batches.delete(this.#id)
    this.#loads.watcher.delete(this)
  }
}
