// Keeps a loop of promises that never have to wait from starving timers and I/O.

import { native, sharedWords } from '../runtime/native'
import { nextTurn } from '../runtime/timers'

const { TICK_WORD } = native
const SLICE_MS = 2

/** Settles at the event loop's next turn. Undefined if the loop has turned since the last call. */
let comingTurn: Promise<void> | undefined
let sliceStartedAt = 0

/**
 * Resolves with the result of the latest native call. If that call's clock shows that a turn of the event loop is
 * overdue, waits for the turn first.
 */
export function resolveFairly<T>(value: T): Promise<T> {
  const turn = overdueTurn()
  noteNoWait()
  return turn === undefined ? Promise.resolve(value) : later(turn, value)
}

/** Returns the event loop's next turn if it is overdue by the latest native call's clock, or else undefined. */
export function overdueTurn(): Promise<void> | undefined {
  return (sharedWords[TICK_WORD] - sliceStartedAt) >>> 0 >= SLICE_MS ? comingTurn : undefined
}

/** Starts a time slice, unless one is running. Only a call that did not wait for the event loop needs this. */
export function noteNoWait(): void {
  if (comingTurn === undefined) startSlice()
}

function startSlice(): void {
  sliceStartedAt = sharedWords[TICK_WORD]
  comingTurn = nextTurn().then((): void => void (comingTurn = undefined))
}

/** A separate function, because a closure in `resolveFairly` would make it allocate on every call. */
function later<T>(turn: Promise<void>, value: T): Promise<T> {
  return turn.then((): T => value)
}
