// One thread's locks. Its callers wait for each in their order, and the thread waits in the lock's own queue among the others.

import { Buffer } from 'node:buffer'
import { performance } from 'node:perf_hooks'

import type { WaitOptions } from '../runtime/arguments'
import { native } from '../runtime/native'
import { nextTurn } from '../runtime/timers'
import type { Key } from './keys'
import type { CacheOpener } from './opener'
import { Waiters } from './waiters'
import type { Watched, Watcher } from './watcher'

/** For so long, a thread may take a lock again ahead of the others. To hand it over takes far longer than most work. */
const TURN_MS = 5
/** How long a free lock is kept for a waiting thread, which may be busy, or stopped. One that was slow gets longer. */
const LEAST_OFFER_MS = 100
const MOST_OFFER_MS = 5000
const OFFER_PER_DELAY = 3

export type Release = () => void

export class Locks {
  readonly cacheId: number
  readonly watcher: Watcher
  readonly queues: Map<string, LockQueue> = new Map()
  /** The latest turn that this thread has begun. It outlasts its queue, for a caller that takes a lock in a loop. */
  turn: { id: string; endsAt: number } = { id: '', endsAt: -Infinity }

  constructor(cacheId: number, watcher: Watcher) {
    this.cacheId = cacheId
    this.watcher = watcher
  }

  tryTake(opener: CacheOpener, name: Key): Release | undefined {
    return this.#queueOf(name).tryTake(opener)
  }

  take(opener: CacheOpener, name: Key, wait: WaitOptions): Promise<Release> {
    return this.#queueOf(name).take(opener, wait)
  }

  #queueOf(key: Key): LockQueue {
    const name = Buffer.from(key)
    const id = name.toString('latin1')
    const queue = this.queues.get(id) ?? new LockQueue(this, id, name)
    this.queues.set(id, queue)
    return queue
  }
}

class LockQueue implements Watched {
  readonly #locks: Locks
  readonly #id: string
  readonly #name: Buffer
  readonly #waiters: Waiters<Release>
  /** It is resting while the event loop turns, between two of this thread's turns. */
  #state: 'idle' | 'queued' | 'held' | 'resting' = 'idle'
  #turnEndsAt = 0
  #lookedAt = 0
  #offerMs = LEAST_OFFER_MS

  constructor(locks: Locks, id: string, name: Buffer) {
    this.#locks = locks
    this.#id = id
    this.#name = name
    this.#waiters = new Waiters(name, (): void => this.#tidy())
  }

  tryTake(opener: CacheOpener): Release | undefined {
    try {
      return this.#state === 'idle' && this.#tryLock() ? this.#releaseFor(opener) : undefined
    } finally {
      this.#tidy()
    }
  }

  take(opener: CacheOpener, wait: WaitOptions): Promise<Release> {
    const release = this.#waiters.add(opener, wait)
    if (this.#state === 'idle') this.look()
    return release
  }

  look(): void {
    if (this.#waiters.size === 0) return this.#tidy()
    const now = performance.now()
    if (this.#state === 'queued') {
      const wantedMs = Math.ceil(OFFER_PER_DELAY * (now - this.#lookedAt))
      this.#offerMs = Math.min(Math.max(this.#offerMs, wantedMs), MOST_OFFER_MS)
    }
    this.#lookedAt = now
    this.#state = 'queued'
    try {
      if (this.#tryLock(this.#offerMs)) this.#grant()
      else this.#locks.watcher.add(this)
    } catch (error) {
      this.#waiters.rejectAll(error)
    }
  }

  #tryLock(offerMs?: number): boolean {
    const { cacheId, turn, watcher } = this.#locks
    const now = performance.now()
    const isInTurn = turn.id === this.#id && now < turn.endsAt
    if (!native.tryLockCache(cacheId, this.#name, isInTurn, offerMs)) return false
    if (!isInTurn) this.#locks.turn = { id: this.#id, endsAt: now + TURN_MS }
    this.#turnEndsAt = this.#locks.turn.endsAt
    this.#state = 'held'
    watcher.delete(this)
    return true
  }

  #grant(): void {
    const { first } = this.#waiters
    first?.resolve(this.#releaseFor(first.opener))
  }

  #releaseFor(opener: CacheOpener): Release {
    let isHeld = true
    const release = (): void => {
      if (!isHeld) return
      isHeld = false
      opener.releases.delete(release)
      this.#release()
    }
    opener.releases.add(release)
    return release
  }

  #release(): void {
    if (this.#waiters.size > 0 && performance.now() < this.#turnEndsAt) return this.#grant()
    this.#state = this.#waiters.size > 0 ? 'resting' : 'idle'
    if (this.#state === 'resting') void nextTurn().then((): void => this.#wake())
    this.#tidy()
    native.unlockCache(this.#locks.cacheId, this.#name)
  }

  #wake(): void {
    this.#state = 'idle'
    this.look()
  }

  /** Forgets a queue that nobody here holds or waits in. */
  #tidy(): void {
    if (this.#waiters.size > 0 || this.#state === 'held' || this.#state === 'resting') return
    const wasQueued = this.#state === 'queued'
    this.#state = 'idle'
    if (this.#locks.queues.get(this.#id) === this) this.#locks.queues.delete(this.#id)
    this.#locks.watcher.delete(this)
    try {
      if (wasQueued) native.unlockCache(this.#locks.cacheId, this.#name)
    } catch {
      // Nobody is left to be told of damage, and a place that stays in the queue lapses by itself.
    }
  }
}
