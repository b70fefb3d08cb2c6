// Level's calls are asynchronous, and the tree's are not. So a loop of them would never let a timer or I/O run.

import { setImmediate } from 'node:timers/promises'

const ITEMS_PER_TURN = 1024
let itemsLeft = ITEMS_PER_TURN

/** The outcome, now and then after a turn of the event loop. */
export function fairly<T>(outcome: T, items: number = 1): T | Promise<T> {
  if ((itemsLeft -= items) > 0) return outcome
  itemsLeft = ITEMS_PER_TURN
  return setImmediate(outcome)
}
