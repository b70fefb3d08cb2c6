// Keeps a loop of promises that never have to wait from starving timers and I/O.

import { setImmediate } from 'node:timers/promises'

import { native, sharedWords } from '../runtime/native'

const { TICK_WORD } = native
const SLICE_MS = 2

/** Settles once the event loop has come round; undefined when it has since the last call. */
let nextTurn: Promise<void> | undefined
let sliceStartedAt = 0

/**
 * Resolves with the result of the latest native call: at once, or after a turn of the event loop where one is
 * overdue by that call's clock.
 */
export function resolveFairly<T>(value: T): Promise<T> {
  const turn = overdueTurn()
  noteNoWait()
  return turn === undefined ? Promise.resolve(value) : later(turn, value)
}

/** The event loop's next turn, where the latest native call's clock says that it is overdue. */
export function overdueTurn(): Promise<void> | undefined {
  return (sharedWords[TICK_WORD] - sliceStartedAt) >>> 0 >= SLICE_MS ? nextTurn : undefined
}

/** For a call that has gone on without the event loop. One that waits for it spares the cost of this. */
export function noteNoWait(): void {
  if (nextTurn === undefined) startSlice()
}

function startSlice(): void {
  sliceStartedAt = sharedWords[TICK_WORD]
  nextTurn = setImmediate().then((): void => void (nextTurn = undefined))
}

/** Apart from the hot function, which a closure would make allocate on every call. */
function later<T>(turn: Promise<void>, value: T): Promise<T> {
  return turn.then((): T => value)
}
