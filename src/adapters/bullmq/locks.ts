// The locks on active jobs, and what becomes of a job whose lock has run out or whose process has died.

import type { Job } from './job'
import { realNow, SCHEDULERS } from './layout'
import type { Entry, Queue } from './queue'
import { existingJob, jobIn, refusal } from './refusals'

/** BullMQ's word for a call that needs no lock. */
const NO_TOKEN = '0'

/** A lock ends with its process too. */
export function isLocked(queue: Queue, job: Job): boolean {
  return tokenOf(queue, job) !== undefined && !isOrphan(queue, job)
}

/** The job, if it is active under this token. */
export function heldJob(queue: Queue, id: string, token: string | undefined, command: string): Job {
  const job = existingJob(queue, id, command)
  if ((token ?? NO_TOKEN) !== NO_TOKEN) {
    if (tokenOf(queue, job) === undefined) throw refusal(-2, `Missing lock for job ${id}. ${command}`)
    if (tokenOf(queue, job) !== token)
      throw refusal(-6, `Lock mismatch for job ${id}. Cmd ${command} from active`)
  }
  return jobIn('active', job, command)
}

export function extendLock(queue: Queue, id: string, token: string, durationMs: number): boolean {
  const job = queue.job(id)
  if (job?.fields.lock === undefined || tokenOf(queue, job) !== token) return false
  job.fields.lock[1] = realNow() + durationMs
  queue.save(job)
  return true
}

export function hasDeadHolder({ header, work }: Queue): boolean {
  return Object.keys(header.holders ?? {}).some((holder: string): boolean => !work.members.isAlive(holder))
}

/** Takes entries of the active index, the newest first, so that the oldest ends up at the front. Returns the stalled. */
export function recoverStalled(
  queue: Queue,
  active: Entry[],
  mostStalls: number,
  isForDeadOnly: boolean,
): string[] {
  const isStalled = (job: Job): boolean => (isForDeadOnly ? isOrphan(queue, job) : !isLocked(queue, job))
  const ids: string[] = []
  for (const job of queue.jobsOf(active)) {
    if (!isStalled(job)) continue
    const { fields } = job
    const isScheduled =
      fields.repeatJobKey !== undefined && queue.get(SCHEDULERS + fields.repeatJobKey) !== undefined
    fields.stalledCounter = (fields.stalledCounter ?? 0) + 1
    if (fields.stalledCounter > mostStalls && !isScheduled)
      fields.deferredFailure = 'job stalled more than allowable limit'
    queue.leave(job)
    queue.enqueue(job, true, 0)
    queue.emit('waiting', 'jobId', job.id, 'prev', 'active')
    queue.emit('stalled', 'jobId', job.id)
    ids.push(job.id)
  }
  return ids
}

/** Undefined once the lock has run out. */
function tokenOf({ work }: Queue, { fields: { lock } }: Job): string | undefined {
  return lock !== undefined && lock[1] > work.askedAt ? lock[0] : undefined
}

function isOrphan({ work }: Queue, { fields: { lock } }: Job): boolean {
  return Boolean(lock?.[2]) && !work.members.isAlive(lock?.[2] as string)
}
