// Level's calls are asynchronous, but the tree's are synchronous. A loop of awaited calls would never let a timer or
// I/O run, so the adapter yields to the event loop now and then.

import { setImmediate } from 'node:timers/promises'

const ITEMS_PER_TURN = 1024
let itemsLeft = ITEMS_PER_TURN

/** Returns the outcome. Once every ITEMS_PER_TURN items, it first waits for a turn of the event loop. */
export function fairly<T>(outcome: T, items: number = 1): T | Promise<T> {
  if ((itemsLeft -= items) > 0) return outcome
  itemsLeft = ITEMS_PER_TURN
  return setImmediate(outcome)
}
