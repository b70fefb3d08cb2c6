// Wakes those who wait for a bell in shared memory, and holds the event loop only while there are any.

import { bells, native } from '../runtime/native'
import { after, type Cancel, LoopHold } from '../runtime/timers'

export interface Sleeper {
  wake(): void
}

const bellBySleeper = new Map<Sleeper, number>()
const sleepersByBell = new Map<number, Set<Sleeper>>()
const hold = new LoopHold()
let recheckTimer: Cancel | undefined

bells.on('ring', (bell: number): void => wakeAll(sleepersByBell.get(bell) ?? []))

/**
 * Wakes the sleeper when its wait may be over. The sleeper must try once more after this call, or it may miss a ring.
 */
export function sleepOn(bell: number, sleeper: Sleeper): void {
  if (!native.listen(bell)) recheckTimer ??= after(native.RECHECK_INTERVAL_MS, recheck)
  if (bellBySleeper.get(sleeper) === bell) return
  stopSleeping(sleeper)
  bellBySleeper.set(sleeper, bell)
  sleepersByBell.set(bell, (sleepersByBell.get(bell) ?? new Set<Sleeper>()).add(sleeper))
  hold.set(true)
}

export function stopSleeping(sleeper: Sleeper): void {
  const bell = bellBySleeper.get(sleeper)
  if (bell === undefined) return
  bellBySleeper.delete(sleeper)
  const sleepers = sleepersByBell.get(bell)
  if (sleepers?.delete(sleeper) && sleepers.size === 0) sleepersByBell.delete(bell)
  hold.set(bellBySleeper.size > 0)
}

/** Wakes every sleeper. This is the fallback for a process that cannot start a watcher thread. */
function recheck(): void {
  recheckTimer = undefined
  wakeAll(bellBySleeper.keys())
}

function wakeAll(sleepers: Iterable<Sleeper>): void {
  for (const sleeper of Array.from(sleepers)) sleeper.wake()
}
