// Completing and failing jobs, and dropping the finished ones that are not to be kept.

import type { KeepJobs } from 'bullmq'

import { store } from './adding'
import { tellParentOfFinish } from './children'
import { passClaimOn } from './deduplication'
import type { Job } from './job'
import { INDEX, type Outcome, sortable } from './layout'
import { heldJob } from './locks'
import { countInMetric } from './metrics'
import { applyUpdates, type Updates } from './moving'
import { type Queue, STEP } from './queue'
import type { Settings } from './queue-access'
import { existingJob, failedChildRefusal, refusal } from './refusals'
import { dropJob } from './removing'

export type Retention = boolean | number | KeepJobs | undefined

export interface Finish {
  id: string
  token: string
  outcome: Outcome
  /** The result as JSON, or the reason. */
  value: string
  attempts: number
  retention: Retention
  finishedOn: number
  updates?: Updates | undefined
}

export function finishJob(queue: Queue, finish: Finish, settings: Settings): void {
  const { id, outcome, value, finishedOn } = finish
  const job = existingJob(queue, id, 'moveToFinished')
  const [{ fields }, field] = [job, outcome === 'completed' ? 'returnvalue' : 'failedReason'] as const
  if (outcome === 'completed' && fields.children?.unprocessed)
    throw refusal(-4, `Job ${id} has pending dependencies. moveToFinished`)
  if (outcome === 'completed' && fields.children?.failed) throw failedChildRefusal(job, 'moveToFinished')
  queue.leave(heldJob(queue, id, finish.token, 'moveToFinished'))
  applyUpdates(job, finish.updates)
  fields[field] = value
  fields.finishedOn = finishedOn
  fields.attemptsMade = (fields.attemptsMade ?? 0) + 1
  fields.deferredFailure = undefined
  fields.state = outcome
  const next = passClaimOn(queue, job)
  if (next !== undefined) queue.edit().lastId++
  if (next !== undefined) store(queue, next.id as string, { ...next, timestamp: finishedOn })
  tellParentOfFinish({ queue, job })
  keepOrDrop(
    queue,
    job,
    finish.retention ?? (outcome === 'completed' ? settings.removeOnComplete : settings.removeOnFail),
  )
  queue.emit(outcome, 'jobId', id, field, value, 'prev', 'active')
  if (outcome === 'failed' && fields.attemptsMade >= finish.attempts)
    queue.emit('retries-exhausted', 'jobId', id, 'attemptsMade', `${fields.attemptsMade}`)
  if (settings.metrics?.maxDataPoints)
    countInMetric(queue, outcome, finishedOn, settings.metrics.maxDataPoints)
}

export function noteIfDrained(queue: Queue): void {
  if (queue.count('waiting') + queue.count('prioritized') + queue.count('active') === 0) queue.emit('drained')
}

function keepOrDrop(queue: Queue, job: Job, retention: Retention): void {
  const { state, finishedOn = 0 } = job.fields
  const {
    count = -1,
    age,
    limit = STEP,
  }: { count?: number; age?: number; limit?: number } = typeof retention === 'object'
    ? (retention ?? {})
    : { count: typeof retention === 'number' ? retention : retention ? 0 : -1 }
  if (count === 0) return dropJob({ queue, job })
  queue.enter(job, state, sortable(finishedOn) + job.id)
  const drop = (range: { before?: string; reverse?: boolean; limit: number }): void => {
    for (const old of queue.jobsOf(queue.scan(INDEX[state], range))) {
      queue.leave(old)
      dropJob({ queue, job: old })
    }
  }
  // An age of Infinity has become null in the job's JSON.
  if ((age ?? undefined) !== undefined)
    drop({
      before: sortable(finishedOn - 1000 * Number(age) + 1),
      reverse: true,
      limit: Math.min(limit, 2 * STEP),
    })
  if (count > 0 && queue.count(state) > count) drop({ limit: Math.min(queue.count(state) - count, 2 * STEP) })
}
