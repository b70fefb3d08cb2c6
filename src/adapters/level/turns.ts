// Most of Level's asynchronous calls are done by the time they return. A loop of them would never let a timer or I/O
// run, so the adapter yields to the event loop once it has had it for a while.

import { performance } from 'node:perf_hooks'

import { nextTurn } from '../../runtime/timers'

const SLICE_MS = 4

/** All callers wait for the same turn. Otherwise each of them would get a slice of its own before it. */
let comingTurn: Promise<void> | undefined
let sliceEnd = 0

/** Returns the outcome. If the slice is used up, it first waits for a turn of the event loop. */
export function fairly<T>(outcome: T): T | Promise<Awaited<T>> {
  // Node reports up to a thousand jobs in one go, so callers that wait for jobs can hold the event loop too.
  if (outcome instanceof Promise) return outcome.then(fairly)
  if (comingTurn === undefined) {
    sliceEnd = performance.now() + SLICE_MS
    comingTurn = nextTurn().then((): void => (comingTurn = undefined))
  }
  if (performance.now() < sliceEnd) return outcome
  return comingTurn.then((): T => outcome) as Promise<Awaited<T>>
}
