// Going through all of a cache's index, a few groups in each native call.

import { Buffer } from 'node:buffer'

import { native } from '../runtime/native'
import { TimeSlice } from '../runtime/time-slice'
import type { Key } from './keys'
import type { CacheOpener } from './opener'

/** Many of the batches may be empty. */
export function* keyBatches(opener: CacheOpener, prefix: Key): Generator<string[], void> {
  const bytes = Buffer.from(prefix)
  for (let from: number | undefined = 0; from !== undefined;) {
    const { keys, next }: { keys: string[]; next?: number } = native.cacheKeys(opener.id, bytes, from)
    yield keys
    from = next
  }
}

/** Each step clears some more. */
export function* clearingSteps(opener: CacheOpener, prefix: Key): Generator<void, void> {
  const bytes = Buffer.from(prefix)
  for (let from: number | null = 0; from !== null; yield) from = native.clearCache(opener.id, bytes, from)
}

/** Lets the event loop turn between the steps. Those of the first few milliseconds are taken during the call. */
export async function finishGradually<T>(steps: Iterable<T>, onStep?: (step: T) => void): Promise<void> {
  const slice = new TimeSlice()
  for (const step of steps) {
    onStep?.(step)
    if (slice.isOver) await slice.renew()
  }
}
