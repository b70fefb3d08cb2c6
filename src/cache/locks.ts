// One opener's locks. Its callers wait in a line for each, and only the first in a line competes with other openers.

import { Buffer } from 'node:buffer'
import { performance } from 'node:perf_hooks'

import { onAbort } from '../runtime/abort'
import type { WaitOptions } from '../runtime/arguments'
import { BytekeelError, describe } from '../runtime/errors'
import { outcomeOf } from '../runtime/jobs'
import { native } from '../runtime/native'
import { afterTimeout } from '../runtime/timers'
import type { Key } from './keys'
import type { CacheOpener } from './opener'

/** A holder that dies rings no bell, so its waiters look again this often. */
const NAP_MS = 25
/** An opener that keeps taking a lock that others wait for leaves it free for a moment, this often. */
const FAIR_TURN_MS = 5
const YIELD_MS = 1
const MAX_WAITERS = 2 ** 20

export type Release = () => void

export interface Wanted {
  isLoad: boolean
  name: Key
  /** Once this is true, the waiters no longer need the lock. */
  isMoot?: () => boolean
}

interface Waiter {
  resolve(release: Release | undefined): void
  reject(error: unknown): void
}

interface Line extends Wanted {
  id: string
  name: Buffer
  waiters: Set<Waiter>
  state: 'free' | 'held' | 'yielding'
}

export class Locks {
  readonly #opener: CacheOpener
  /** It outlasts the opener's own, while work runs under a lock. */
  readonly #id: number
  /** The releases of the locks that are held, and whether work is running under each. */
  readonly #held = new Map<Release, boolean>()
  readonly #lines = new Map<string, Line>()
  /** The lines whose lock another opener holds. */
  readonly #contested = new Set<Line>()
  #waiterCount = 0
  #isWatching = false
  #yieldedAt = -Infinity

  constructor(opener: CacheOpener) {
    this.#opener = opener
    this.#id = opener.id
  }

  tryTake(wanted: Wanted): Release | undefined {
    const line = this.#lineOf(wanted)
    try {
      return line.state === 'held' ? undefined : this.#take(line, false)
    } finally {
      this.#tidy(line)
    }
  }

  /** Resolves with undefined if the lock has become moot. */
  take(wanted: Wanted, { signal, timeoutMs }: WaitOptions): Promise<Release | undefined> {
    return new Promise((resolve: Waiter['resolve'], reject: Waiter['reject']): void => {
      if (this.#waiterCount >= MAX_WAITERS)
        throw this.#failure('ERR_OUT_OF_MEMORY', `${MAX_WAITERS} calls are waiting already`)
      const line = this.#lineOf(wanted)
      const leave = (): void => {
        this.#waiterCount -= Number(line.waiters.delete(waiter))
        cancelTimeout?.()
        stopListening?.()
        this.#tidy(line)
      }
      const waiter: Waiter = {
        resolve: (release: Release | undefined): void => (leave(), resolve(release)),
        reject: (error: unknown): void => (leave(), reject(error)),
      }
      const timeOut = (): void =>
        waiter.reject(
          this.#failure('ERR_TIMEOUT', `${describe(line.name.toString())} was held for over ${timeoutMs} ms`),
        )
      const cancelTimeout = afterTimeout(timeoutMs, timeOut)
      const stopListening = signal && onAbort(signal, (): void => waiter.reject(signal.reason))
      this.#waiterCount++
      if (line.waiters.add(waiter).size === 1) this.#advance(line)
    })
  }

  /** Closing leaves this lock held until its release is called. */
  keepDuring<T>(release: Release | undefined, work: () => T): T {
    if (release !== undefined) this.#held.set(release, true)
    return work()
  }

  /** Closes the opener too. */
  close(): void {
    if (!this.#opener.isOpen) return
    this.#opener.shut()
    const error = new BytekeelError('ERR_CLOSED', `${this.#opener.subject} is closed`)
    for (const { waiters } of this.#lines.values()) for (const waiter of waiters) waiter.reject(error)
    if (this.#held.size === 0) native.closeCache(this.#id)
    for (const [release, isKept] of this.#held) if (!isKept) release()
  }

  #lineOf(wanted: Wanted): Line {
    const name = Buffer.from(wanted.name)
    const id = `${Number(wanted.isLoad)}${name.toString('latin1')}`
    const line = this.#lines.get(id) ?? { ...wanted, id, name, waiters: new Set(), state: 'free' }
    this.#lines.set(id, line)
    return line
  }

  #tidy(line: Line): void {
    if (line.waiters.size > 0) return
    this.#contested.delete(line)
    if (line.state === 'free' && this.#lines.get(line.id) === line) this.#lines.delete(line.id)
  }

  #take(line: Line, willWait: boolean): Release | undefined {
    if (!native.tryLockCache(this.#opener.id, line.isLoad, line.name, willWait)) return undefined
    line.state = 'held'
    this.#contested.delete(line)
    const release = (): void => {
      if (!this.#held.delete(release)) return
      if (this.#opener.isOpen) this.#release(line)
      else if (this.#held.size === 0) native.closeCache(this.#id)
      else native.unlockCache(this.#id, line.isLoad, line.name)
    }
    this.#held.set(release, false)
    return release
  }

  #release(line: Line): void {
    const isAwaited = native.unlockCache(this.#opener.id, line.isLoad, line.name)
    const mustYield = isAwaited && !line.isLoad && performance.now() - this.#yieldedAt >= FAIR_TURN_MS
    line.state = mustYield ? 'yielding' : 'free'
    if (mustYield) void this.#yield(line)
    else this.#advance(line)
  }

  async #yield(line: Line): Promise<void> {
    await this.#nap(native.cacheTicket(this.#opener.id), YIELD_MS)
    this.#yieldedAt = performance.now()
    if (line.state === 'yielding') line.state = 'free'
    this.#advance(line)
  }

  /** Lets the first waiter go on, if it can. */
  #advance(line: Line): void {
    const [first] = line.waiters
    if (first === undefined || line.state !== 'free') return this.#tidy(line)
    try {
      if (line.isMoot?.()) return line.waiters.forEach((waiter: Waiter): void => waiter.resolve(undefined))
      const release = this.#take(line, true)
      if (release !== undefined) return first.resolve(release)
    } catch (error) {
      return line.waiters.forEach((waiter: Waiter): void => waiter.reject(error))
    }
    this.#contested.add(line)
    if (!this.#isWatching) void this.#watch()
  }

  async #watch(): Promise<void> {
    this.#isWatching = true
    while (this.#contested.size > 0) {
      // Taken before the attempts, so that no release can fall between them and the nap.
      const ticket = native.cacheTicket(this.#opener.id)
      for (const line of this.#contested) this.#advance(line)
      if (this.#contested.size > 0) await this.#nap(ticket, NAP_MS)
    }
    this.#isWatching = false
  }

  #nap(ticket: number, timeoutMs: number): Promise<void> {
    return outcomeOf(native.napOnCache(this.#opener.id, ticket, timeoutMs))
  }

  #failure(code: 'ERR_TIMEOUT' | 'ERR_OUT_OF_MEMORY', cause: string): BytekeelError {
    return new BytekeelError(code, `${this.#opener.subject}: ${cause}`)
  }
}
