// Moving one job to another state, other than by taking or finishing it.

import type { MoveToWaitingChildrenOpts, RetryOptions } from 'bullmq'

import { keyOfParent, tellParentOfRetry, waitsFor } from './children'
import type { Job } from './job'
import { type Outcome, sortable } from './layout'
import { heldJob } from './locks'
import type { Queue } from './queue'
import { existingJob, failedChildRefusal, jobIn } from './refusals'
import { promoteDue, windowMs } from './taking'

/** What BullMQ notes of a failed attempt. */
export interface Updates {
  failedReason?: string
  stacktrace?: string
  tm?: string
}

export function applyUpdates({ fields }: Job, { failedReason, stacktrace, tm }: Updates = {}): void {
  fields.failedReason = failedReason ?? fields.failedReason
  fields.stacktrace = stacktrace ?? fields.stacktrace
  fields.telemetry = tm ?? fields.telemetry
}

export function moveToDelayed(
  queue: Queue,
  job: Job,
  from: number,
  delayMs: number,
  countsAttempt: boolean,
): void {
  queue.leave(job)
  job.fields.delay = delayMs
  if (countsAttempt) job.fields.attemptsMade = (job.fields.attemptsMade ?? 0) + 1
  queue.delay(job, from + Math.max(delayMs, 0))
}

export function changeDelay(queue: Queue, id: string, delayMs: number): void {
  moveToDelayed(
    queue,
    jobIn('delayed', existingJob(queue, id, 'changeDelay'), 'changeDelay'),
    Date.now(),
    delayMs,
    false,
  )
}

/** Returns false if it has no child to wait for. */
export function moveToWaitingChildren(
  queue: Queue,
  id: string,
  token: string,
  { child }: MoveToWaitingChildrenOpts,
): boolean {
  const job = existingJob(queue, id, 'moveToWaitingChildren')
  if (job.fields.children?.failed) throw failedChildRefusal(job, 'moveToWaitingChildren')
  const hasToWait = child
    ? waitsFor({ queue, job }, keyOfParent({ queueKey: child.queue, id: child.id }))
    : job.fields.children?.unprocessed
  if (!hasToWait) return false
  queue.leave(heldJob(queue, id, token, 'moveToWaitingChildren'))
  queue.enter(job, 'waiting-children', sortable(Date.now()) + id)
  queue.emit('waiting-children', 'jobId', id, 'prev', 'active')
  return true
}

/** Returns what is left of the rate limit's window. */
export function giveBack(queue: Queue, id: string, token: string | undefined): number {
  const job = heldJob(queue, id, token, 'moveJobFromActiveToWait')
  queue.leave(job)
  queue.enqueue(job, true)
  queue.emit('waiting', 'jobId', id, 'prev', 'active')
  return windowMs(queue)
}

export function retryActive(
  queue: Queue,
  id: string,
  isLifo: boolean,
  token: string | undefined,
  updates: Updates | undefined,
): void {
  const job = heldJob(queue, id, token, 'retryJob')
  promoteDue(queue)
  queue.leave(job)
  applyUpdates(job, updates)
  job.fields.attemptsMade = (job.fields.attemptsMade ?? 0) + 1
  queue.enqueue(job, isLifo && !job.fields.priority)
  queue.emit('waiting', 'jobId', id, 'prev', 'active')
}

export function retryFinished(
  queue: Queue,
  job: Job,
  isLifo: boolean,
  options: RetryOptions,
  priority: number = job.fields.priority ?? 0,
): void {
  const { fields } = job
  const outcome = fields.state as Outcome
  tellParentOfRetry({ queue, job })
  queue.leave(job)
  fields.finishedOn =
    fields.processedOn =
    fields[outcome === 'failed' ? 'failedReason' : 'returnvalue'] =
      undefined
  if (options.resetAttemptsMade) fields.attemptsMade = undefined
  if (options.resetAttemptsStarted) fields.attemptsStarted = undefined
  queue.enqueue(job, isLifo && priority === 0, priority)
  queue.emit('waiting', 'jobId', job.id, 'prev', outcome)
}

export function changePriority(queue: Queue, id: string, priority: number, isLifo: boolean): void {
  const job = existingJob(queue, id, 'changePriority')
  job.fields.priority = priority || undefined
  queue.save(job)
  if (job.fields.state !== 'waiting' && job.fields.state !== 'prioritized') return
  queue.leave(job)
  queue.enqueue(job, isLifo)
}
