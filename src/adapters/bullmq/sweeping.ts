// The calls that go over all the jobs of a state. Each step is a transaction, so none holds the others up for long.

import { trimEvents } from './events'
import type { Job } from './job'
import { HEADER, INDEX, type Outcome, sortable, type State, STATES } from './layout'
import { isLocked } from './locks'
import { retryFinished } from './moving'
import { type Entry, type Queue, STEP } from './queue'
import type { QueueAccess } from './queue-access'
import { purgeJob } from './removing'
import { isNextOfScheduler } from './schedulers'

/** Jobs that are added meanwhile stay. */
export async function drain(access: QueueAccess, withDelayed: boolean): Promise<void> {
  const lastSerial = await access.run((queue: Queue): number => queue.header.serial)
  const isDoomed = (queue: Queue, job: Job): boolean =>
    job.fields.serial <= lastSerial && !isNextOfScheduler(queue, job)
  for (const state of ['waiting', ...(withDelayed ? ['delayed'] : []), 'prioritized'] as State[])
    await purge(access, state, isDoomed, Infinity)
}

export async function clean(
  access: QueueAccess,
  state: State | undefined,
  until: number,
  most: number,
): Promise<string[]> {
  const isFinished = state === 'completed' || state === 'failed'
  const isDoomed = (queue: Queue, job: Job): boolean => {
    const { finishedOn, processedOn, timestamp } = job.fields
    return (
      (finishedOn ?? processedOn ?? timestamp) <= until &&
      !isLocked(queue, job) &&
      !isNextOfScheduler(queue, job)
    )
  }
  const ids =
    state === undefined
      ? []
      : await purge(access, state, isDoomed, most, isFinished ? sortable(until + 1) : undefined, true)
  await access.run((queue: Queue): void => queue.emit('cleaned', 'count', `${ids.length}`), true)
  return ids
}

/** One step. Returns whether there is more to do. */
export function obliterateSome(queue: Queue, isForced: boolean, most: number): boolean {
  if (queue.header.meta.paused === undefined) throw new Error('Cannot obliterate non-paused queue')
  if (queue.count('active') > 0 && !isForced) throw new Error('Cannot obliterate queue with active jobs')
  const state = STATES.find((it: State): boolean => queue.count(it) > 0)
  if (state !== undefined) {
    for (const job of queue.jobsOf(queue.scan(INDEX[state], { limit: Math.max(1, Math.min(most, STEP)) })))
      purgeJob({ queue, job })
    return true
  }
  queue.flushEvents()
  const deleted =
    queue.deleteSome('', { before: HEADER, limit: STEP }) +
    queue.deleteSome('', { after: HEADER, limit: STEP })
  if (deleted < STEP) queue.erase()
  return deleted >= STEP
}

/** One step. Returns whether there may be more to do. */
export function retrySome(queue: Queue, outcome: Outcome, most: number, until: number): boolean {
  const entries = queue.scan(INDEX[outcome], { before: sortable(until + 1), limit: Math.min(most, STEP) })
  for (const job of queue.jobsOf(entries)) retryFinished(queue, job, false, {}, 0)
  return entries.length === Math.min(most, STEP) || queue.work.isSpent
}

/** The same. */
export function promoteSome(queue: Queue, most: number): boolean {
  const limit = Math.min(most, STEP)
  const entries = queue.scan(INDEX.delayed, { limit })
  for (const job of queue.jobsOf(entries)) {
    queue.leave(job)
    queue.enqueue(job, false, 0)
    queue.emit('waiting', 'jobId', job.id, 'prev', 'delayed')
  }
  return entries.length === limit || queue.work.isSpent
}

export async function trimAllEvents(access: QueueAccess, most: number): Promise<number> {
  for (let total = 0; ;) {
    const count = await access.run(
      (queue: Queue): number => (queue.flushEvents(), trimEvents(queue, most, STEP)),
      true,
    )
    if (count === 0) return total
    total += count
  }
}

async function purge(
  access: QueueAccess,
  state: State,
  isDoomed: (queue: Queue, job: Job) => boolean,
  most: number,
  before?: string,
  keepsIds?: boolean,
): Promise<string[]> {
  const ids: string[] = []
  const step = (queue: Queue, page: Entry[]): string[] => {
    const purged: string[] = []
    for (const job of queue.jobsOf(page)) {
      if (ids.length + purged.length === most) break
      if (!isDoomed(queue, job)) continue
      purgeJob({ queue, job })
      purged.push(job.id)
    }
    return purged
  }
  for await (const some of access.pages(
    INDEX[state],
    { before, reverse: !keepsIds && state === 'waiting' },
    step,
    true,
  ))
    if (keepsIds && ids.push(...some) >= most) break
  return ids
}
