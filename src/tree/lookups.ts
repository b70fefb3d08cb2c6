// Looks keys up without waiting for the disk. What is in memory is read at once, and the rest by jobs, side by side.

import { Buffer } from 'node:buffer'
import { performance } from 'node:perf_hooks'

import { outcomeOf } from '../runtime/jobs'
import { native } from '../runtime/native'
import { Found } from './found'
import { hot } from './hot-calls'
import type { Key } from './keys'
import { readValue } from '../runtime/slab'
import { SnapshotSource, type Source } from './source'

/** A key's value, or undefined if it is absent. If values are not wanted, an empty Buffer stands for any. */
export type Outcome = Buffer | undefined

interface Manner {
  hasValues: boolean
  mayWaitForSnapshot: boolean
}

const { READING_THREADS, WOULD_WAIT } = native
const PRESENT = Buffer.alloc(0)
/** After this long on the caller's thread, the other keys are left to jobs. */
const MAX_BUSY_MS = 4
/** The clock is read after this many keys, or after a value of this many bytes. */
const KEYS_PER_LOOK = 32
const LARGE_VALUE_BYTES = 2 ** 16

export function lookUpOne(source: Source, key: Key, hasValues: boolean): Outcome | Promise<Outcome> {
  const outcome = attempt(source, key, hasValues)
  if (outcome !== null) return outcome
  const outcomes: Outcome[] = [undefined]
  return byJob(source, [key], [0], hasValues, outcomes).then((): Outcome => outcomes[0])
}

/** All the keys are read as they are at this call. */
export function lookUp(source: Source, keys: Key[], manner: Manner): Outcome[] | Promise<Outcome[]> {
  if (source instanceof SnapshotSource) return lookUpIn(source, keys, manner.hasValues)
  const snapshot = new SnapshotSource(source.opener, manner.mayWaitForSnapshot)
  try {
    return lookUpIn(snapshot, keys, manner.hasValues)
  } finally {
    // A job that has started keeps the snapshot for itself.
    snapshot.release()
  }
}

function lookUpIn(snapshot: Source, keys: Key[], hasValues: boolean): Outcome[] | Promise<Outcome[]> {
  snapshot.checkOpen()
  const [outcomes, left]: [Outcome[], number[]] = [[], []]
  for (let index = 0, until = performance.now() + MAX_BUSY_MS, hasTime = true; index < keys.length; index++) {
    const outcome: Outcome | null = hasTime ? attempt(snapshot, keys[index], hasValues) : null
    outcomes.push(outcome ?? undefined)
    if (outcome === null) left.push(index)
    if (hasTime && (index % KEYS_PER_LOOK === 0 || (outcome?.length ?? 0) > LARGE_VALUE_BYTES))
      hasTime = performance.now() < until
  }
  if (left.length === 0) return outcomes
  const [jobs, share]: [Promise<void>[], number] = [[], Math.ceil(left.length / READING_THREADS)]
  for (let start = 0; start < left.length; start += share)
    jobs.push(byJob(snapshot, keys, left.slice(start, start + share), hasValues, outcomes))
  return Promise.all(jobs).then((): Outcome[] => outcomes)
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
  outcomes: Outcome[],
): Promise<void> {
  indexes.forEach((index: number, position: number): void => hot.stageKey(position, keys[index]))
  const found = Found.adopt(source.opener, await outcomeOf<Buffer>(hot.startLookup(source.id, +hasValues)))
  for (let entry = 0; entry < found.count; entry++)
    outcomes[indexes[found.keyBytes(entry).readUInt32LE()]] = found.valueBytes(entry)
}
