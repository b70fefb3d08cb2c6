// The timer that gives an arena's memory back. It holds neither the event loop nor the opener.

import { native } from '../runtime/native'
import { after, type Cancel } from '../runtime/timers'
import type { Opener } from './opener'
import { DEFAULT_CLEANUP_INTERVAL_MS } from './options'
import { warn } from './warnings'

/** Waking up is most of an idle worker's cost, so an idle arena sweeps rarely. */
const LONGEST_DEFAULT_INTERVAL_MS = 2000

export class Sweeper {
  readonly #opener: WeakRef<Opener>
  readonly #chosenIntervalMs: number | undefined
  #cancel: Cancel | undefined

  constructor(opener: WeakRef<Opener>, chosenIntervalMs: number | undefined) {
    this.#opener = opener
    this.#chosenIntervalMs = chosenIntervalMs
    if (chosenIntervalMs !== 0) this.#sweepIn(chosenIntervalMs ?? DEFAULT_CLEANUP_INTERVAL_MS)
  }

  stop(): void {
    this.#cancel?.()
  }

  #sweepIn(delayMs: number): void {
    this.#cancel = after(delayMs, (): void => this.#sweep())
  }

  #sweep(): void {
    const opener = this.#opener.deref()
    if (!opener?.isOpen) return
    try {
      opener.cleanup()
      const warning = native.replacementWarning(opener.id)
      if (warning !== null) warn(warning)
      this.#sweepIn(this.#chosenIntervalMs ?? defaultDelayMs(opener))
    } catch (error) {
      // Only damaged shared memory fails a sweep, and nobody could catch what a timer throws.
      process.emitWarning(error as Error)
    }
  }
}

function defaultDelayMs(opener: Opener): number {
  const dueMs = native.nextCleanupInMs(opener.id)
  return Math.min(Math.max(dueMs, DEFAULT_CLEANUP_INTERVAL_MS), LONGEST_DEFAULT_INTERVAL_MS)
}
