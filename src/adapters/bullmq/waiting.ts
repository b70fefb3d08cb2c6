// Waiting for a job or an event. The tree's watch ends the wait, so nothing polls an idle queue.

import { performance } from 'node:perf_hooks'

import type { EntryRaw } from 'bullmq'

import { MAX_TIMER_MS } from '../../runtime/arguments'
import { after } from '../../runtime/timers'
import { eventsAfter } from './events'
import { EVENTS, HEADER, type Header, INDEX, newHeader, numberAt, rootOf, SIGNAL } from './layout'
import type { QueueAccess } from './queue-access'
import type { Store } from './store'
import { isHeldBack } from './taking'

/** How often a worker looks whether the other processes that hold jobs are alive. */
export const DEATH_CHECK_MS = 400

export class Waiter {
  readonly #access: QueueAccess
  readonly #root: string
  #watch: AsyncIterator<unknown> | undefined
  #watched: Store | undefined
  #isWatching = false
  /** The waits that are under way. */
  readonly #wakers = new Set<() => void>()
  #interruptions = 0

  constructor(access: QueueAccess) {
    this.#access = access
    this.#root = rootOf(access.name)
  }

  /** Resolves with true once a take is worth trying, with false at the timeout, and with undefined if it is interrupted. */
  async forJob(timeoutMs: number, reaps: boolean): Promise<boolean | undefined> {
    const interruptions = this.#interruptions
    const look = (store: Store): true | number => {
      const text = store.tree.get(this.#root + HEADER)
      const header = text === undefined ? newHeader() : (JSON.parse(text) as Header)
      const { waiting, prioritized, delayed } = header.counts
      if ((waiting || prioritized) && !isHeldBack(header)) return true
      const others = reaps
        ? Object.keys(header.holders ?? {}).filter((holder: string): boolean => holder !== store.own)
        : []
      if (!others.every((holder: string): boolean => store.isAlive(holder))) return true
      const prefix = this.#root + INDEX.delayed
      const [due] = delayed ? store.tree.keys({ prefix, limit: 1 }) : []
      const dueInMs = due === undefined ? Infinity : numberAt(due, prefix.length) - Date.now()
      return dueInMs <= 0 || Math.min(dueInMs, others.length > 0 ? DEATH_CHECK_MS : Infinity)
    }
    const found = await this.#until(SIGNAL, timeoutMs, look)
    return interruptions === this.#interruptions ? (found ?? false) : undefined
  }

  forEvents(id: string, timeoutMs: number): Promise<EntryRaw[] | undefined> {
    return this.#until(EVENTS, timeoutMs, ({ tree }: Store): EntryRaw[] | number => {
      const entries = eventsAfter(tree, this.#root, id)
      return entries.length > 0 ? entries : Infinity
    })
  }

  interrupt(): void {
    this.#interruptions++
    for (const wake of this.#wakers) wake()
  }

  close(): void {
    this.interrupt()
    this.#endWatch()
  }

  #endWatch(): void {
    void this.#watch?.return?.()
    this.#watch = undefined
  }

  /** `look` returns what is waited for, or how long it may sleep at most. */
  async #until<T extends object | boolean>(
    section: string,
    timeoutMs: number,
    look: (store: Store) => T | number,
  ): Promise<T | undefined> {
    const { client } = this.#access
    const [endsAt, interruptions] = [performance.now() + timeoutMs, this.#interruptions]
    // A step, so that it follows this client's earlier calls, and lets the event loop turn.
    await client.run((): void => {})
    const { store } = client
    if (store === undefined) return undefined
    if (store !== this.#watched) this.#endWatch()
    this.#watched = store
    while (interruptions === this.#interruptions && client.closing === undefined && store === client.store) {
      this.#watch ??= store.tree.watch(this.#root + section)
      const found = look(store)
      if (typeof found !== 'number') return found
      if (performance.now() >= endsAt) break
      await this.#sleep(
        store,
        this.#root + section,
        this.#watch,
        Math.min(found, endsAt - performance.now(), MAX_TIMER_MS),
      )
    }
    return undefined
  }

  #sleep({ news }: Store, section: string, watch: AsyncIterator<unknown>, delayMs: number): Promise<void> {
    return new Promise((resolve: () => void): void => {
      const wake = (): void => (cancel(), this.#wakers.delete(wake), news.off(section, wake), resolve())
      const cancel = after(Math.ceil(delayMs), wake, true)
      this.#wakers.add(wake)
      news.on(section, wake)
      if (!this.#isWatching) void this.#awaitWrite(watch)
    })
  }

  async #awaitWrite(watch: AsyncIterator<unknown>): Promise<void> {
    this.#isWatching = true
    // If the tree has failed, the next look throws that.
    await watch.next().catch((): void => this.#endWatch())
    this.#isWatching = false
    for (const wake of this.#wakers) wake()
  }
}
