// Promises for native work that ends on another thread. The event loop is held only while one is awaited.

import { Buffer } from 'node:buffer'

import { bells, native } from './native'
import { LoopHold } from './timers'
import { fromAddon } from './transfers'

const finishers = new Map<number, () => void>()
const hold = new LoopHold()
let heldCount = 0

bells.on('ring', (job: number): void => {
  const finish = finishers.get(job)
  finishers.delete(job)
  finish?.()
})

/** Resolves with what the job gives. The caller started the job, and so supplies the type. */
export function outcomeOf<T = undefined>(job: number): Promise<T> {
  hold.set(++heldCount > 0)
  return new Promise((resolve: (given: T) => void, reject: (error: unknown) => void): void => {
    finishers.set(job, (): void => {
      hold.set(--heldCount > 0)
      try {
        resolve(takeOver(native.finishJob(job)) as T)
      } catch (error) {
        reject(error)
      }
    })
  })
}

/**
 * Calls back when the job ends. It is for a job that cannot fail and may never end, so it does not hold the event loop.
 */
export function whenEnded(job: number, callback: () => void): void {
  finishers.set(job, (): void => {
    native.finishJob(job)
    callback()
  })
}

function takeOver(given: unknown): unknown {
  if (Array.isArray(given)) return Buffer.isBuffer(given[0]) ? given.map(fromAddon) : given
  return Buffer.isBuffer(given) ? fromAddon(given) : given
}
