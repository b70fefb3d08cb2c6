// Promises for native work that ends on another thread. The event loop is held only while one is awaited.

import { MAX_TIMER_MS } from './arguments'
import { bells, native } from './native'

const finishers = new Map<number, () => void>()
let hold: NodeJS.Timeout | undefined
let heldCount = 0

bells.on('ring', (job: number): void => {
  const finish = finishers.get(job)
  finishers.delete(job)
  finish?.()
})

/** Resolves with what the job gives. The caller started the job, and so supplies the type. */
export function outcomeOf<T = undefined>(job: number): Promise<T> {
  if (heldCount++ === 0) hold = (hold ?? setInterval((): void => {}, MAX_TIMER_MS)).ref()
  return new Promise((resolve: (given: T) => void, reject: (error: unknown) => void): void => {
    finishers.set(job, (): void => {
      if (--heldCount === 0) hold?.unref()
      try {
        resolve(native.finishJob(job) as T)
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
