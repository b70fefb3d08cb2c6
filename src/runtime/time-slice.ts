// For long work that must let the event loop turn.

import { performance } from 'node:perf_hooks'

import { nextTurn } from './timers'

const SLICE_MS = 5

export class TimeSlice {
  #endsAt = performance.now() + SLICE_MS

  get isOver(): boolean {
    return performance.now() >= this.#endsAt
  }

  /** Lets timers and I/O run, and starts a new slice. */
  async renew(): Promise<void> {
    await nextTurn()
    this.#endsAt = performance.now() + SLICE_MS
  }
}
