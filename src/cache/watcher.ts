// Looks again at the locks and loads that a thread waits for, each time that the cache's doorbell rings.

import { outcomeOf } from '../runtime/jobs'
import { native } from '../runtime/native'
import { TimeSlice } from '../runtime/time-slice'

/** A holder that dies rings no bell, nor does a write that ends a load. So their waiters look again this often. */
const NAP_MS = 25
/** A look at a queue takes about a microsecond. Past 5,000 queues the nap grows, so that looking stays a fraction of the time. */
const QUEUES_PER_NAP_MS = 200

export interface Watched {
  look(): void
}

export class Watcher {
  readonly #cacheId: number
  readonly #queues = new Set<Watched>()
  #isRunning = false

  constructor(cacheId: number) {
    this.#cacheId = cacheId
  }

  add(queue: Watched): void {
    this.#queues.add(queue)
    if (!this.#isRunning) void this.#run()
  }

  delete(queue: Watched): void {
    this.#queues.delete(queue)
  }

  async #run(): Promise<void> {
    this.#isRunning = true
    // The caller is in the middle of its own look.
    await undefined
    while (this.#queues.size > 0) {
      // Taken before the looks, so that no release can fall between them and the nap.
      const ticket = native.cacheTicket(this.#cacheId)
      const slice = new TimeSlice()
      for (const queue of Array.from(this.#queues)) {
        if (this.#queues.has(queue)) queue.look()
        if (slice.isOver) await slice.renew()
      }
      const napMs = Math.max(NAP_MS, Math.floor(this.#queues.size / QUEUES_PER_NAP_MS))
      if (this.#queues.size > 0) await outcomeOf(native.napOnCache(this.#cacheId, ticket, napMs))
    }
    this.#isRunning = false
  }
}
