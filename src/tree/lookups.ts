// Looks keys up without waiting for the disk. What is in memory is read at once, and the rest by jobs, side by side.

import { Buffer } from 'node:buffer'
import { performance } from 'node:perf_hooks'

import { outcomeOf } from '../runtime/jobs'
import { native, sharedWords } from '../runtime/native'
import { pack, SCRATCH_BYTES, scratchMemory, takeValues } from '../runtime/packing'
import { Found } from './found'
import { hot } from './hot-calls'
import type { Key } from './keys'
import { readValue } from '../runtime/slab'
import { SnapshotSource, type Source } from './source'

/** A key's value, or undefined if it is absent. If values are not wanted, an empty Buffer stands for any. */
export type Outcome = Buffer | undefined

interface LookupOptions {
  hasValues: boolean
  mayWaitForSnapshot: boolean
}

const { READING_THREADS, SIZES_WORD, WOULD_WAIT } = native
const PRESENT = Buffer.alloc(0)
/** After this long on the caller's thread, the other keys are left to jobs. */
const MAX_BUSY_MS = 4
/** The clock is read after this many keys, or after a value of this many bytes. */
const KEYS_PER_LOOK = 32
const LARGE_VALUE_BYTES = 2 ** 16
/** The most keys of one native call. */
const MAX_GROUP = 256

export function lookUpOne(source: Source, key: Key, hasValues: boolean): Outcome | Promise<Outcome> {
  const outcome = attempt(source, key, hasValues)
  if (outcome !== null) return outcome
  const outcomes: Outcome[] = [undefined]
  return byJob(source, [key], [0], hasValues, outcomes).then((): Outcome => outcomes[0])
}

/** All the keys are read as they are at this call. */
export function lookUp(source: Source, keys: Key[], lookup: LookupOptions): Outcome[] | Promise<Outcome[]> {
  if (source instanceof SnapshotSource) return lookUpIn(source, keys, lookup.hasValues)
  if (lookup.hasValues && keys.length <= MAX_GROUP) {
    // One native call reads at one instant, so it needs no snapshot.
    const all: (Outcome | null)[] = Array(keys.length)
    if (attemptGroup(source, keys, 0, keys.length, all) === keys.length && !all.includes(null))
      return all as Outcome[]
  }
  const snapshot = new SnapshotSource(source.opener, lookup.mayWaitForSnapshot)
  try {
    return lookUpIn(snapshot, keys, lookup.hasValues)
  } finally {
    // A job that has started keeps the snapshot for itself.
    snapshot.release()
  }
}

function lookUpIn(snapshot: Source, keys: Key[], hasValues: boolean): Outcome[] | Promise<Outcome[]> {
  snapshot.checkOpen()
  const [outcomes, left]: [(Outcome | null)[], number[]] = [Array(keys.length).fill(null), []]
  let [nextGroup, most] = [hasValues ? 0 : Infinity, MAX_GROUP]
  for (let index = 0, until = performance.now() + MAX_BUSY_MS, hasTime = true; index < keys.length; index++) {
    if (hasTime && index === nextGroup) {
      const done = attemptGroup(snapshot, keys, index, most, outcomes)
      // Only as many keys are packed as are likely to be answered.
      ;[nextGroup, most] = done > 0 ? [index + done, Math.min(2 * done, MAX_GROUP)] : [index + most, most]
    }
    if (hasTime && outcomes[index] === null) outcomes[index] = attempt(snapshot, keys[index], hasValues)
    if (outcomes[index] === null) left.push(index)
    if (hasTime && (index % KEYS_PER_LOOK === 0 || (outcomes[index]?.length ?? 0) > LARGE_VALUE_BYTES))
      hasTime = performance.now() < until
  }
  if (left.length === 0) return outcomes as Outcome[]
  const [jobs, share]: [Promise<void>[], number] = [[], Math.ceil(left.length / READING_THREADS)]
  for (let start = 0; start < left.length; start += share)
    jobs.push(byJob(snapshot, keys, left.slice(start, start + share), hasValues, outcomes))
  return Promise.all(jobs).then((): Outcome[] => outcomes as Outcome[])
}

/** Reads up to `most` keys from `first` on, and returns how many. It reads none if one would have to wait. */
function attemptGroup(
  source: Source,
  keys: Key[],
  first: number,
  most: number,
  outcomes: (Outcome | null)[],
): number {
  const { input, output } = scratchMemory()
  const count = packKeys(most >= keys.length && first === 0 ? keys : keys.slice(first, first + most), input)
  const done = Math.max(0, hot.tryGetMany(source.id, input, count, output))
  takeValues(outcomes, first, done, source.opener.subject)
  return done
}

/** Returns how many it has packed. */
function packKeys(keys: Key[], input: Buffer): number {
  let [count, used] = [0, 0]
  for (; count < keys.length && typeof keys[count] === 'string'; count++)
    used += sharedWords[SIZES_WORD + count] = keys[count].length
  // Strings of ASCII alone take as many bytes as characters, and are copied together.
  if (count === keys.length && 3 * used <= SCRATCH_BYTES && input.write(keys.join('')) === used) return count
  for (count = used = 0; count < keys.length && used + 3 * keys[count].length <= SCRATCH_BYTES; count++)
    used += sharedWords[SIZES_WORD + count] = pack(keys[count], input, used)
  return count
}

/** Returns null if the read would have to wait. */
function attempt(source: Source, key: Key, hasValues: boolean): Outcome | null {
  if (hasValues) return readValue(source, key, hot.tryGet)
  const answer = hot.tryHas(source.id, key)
  return answer === WOULD_WAIT ? null : answer === 1 ? PRESENT : undefined
}

/** Fills in the outcomes at some indexes. */
async function byJob(
  source: Source,
  keys: Key[],
  indexes: number[],
  hasValues: boolean,
  outcomes: (Outcome | null)[],
): Promise<void> {
  for (const index of indexes) outcomes[index] = undefined
  indexes.forEach((index: number, position: number): void => hot.stageKey(position, keys[index]))
  const found = Found.adopt(source.opener, await outcomeOf<Buffer>(hot.startLookup(source.id, +hasValues)))
  for (let entry = 0; entry < found.count; entry++)
    outcomes[indexes[found.keyBytes(entry).readUInt32LE()]] = found.valueBytes(entry)
}
