// The locks on active jobs, and what becomes of a job whose lock has run out or whose process has died.

import { type Job, realNow, SCHEDULERS } from './layout'
import type { Entry, Queue } from './queue'
import { existingJob, jobIn, refusal } from './refusals'

/** BullMQ's word for a call that needs no lock. */
const NO_TOKEN = '0'

/** A lock ends with its process too. */
export function isLocked(queue: Queue, { fields: { lock } }: Job): boolean {
  return (
    lock !== undefined &&
    lock.endsAt > realNow() &&
    (lock.holder === undefined || queue.work.members.isAlive(lock.holder))
  )
}

/** The job, if it is active under this token. */
export function heldJob(queue: Queue, id: string, token: string | undefined, command: string): Job {
  const job = existingJob(queue, id, command)
  const { lock } = job.fields
  if ((token ?? NO_TOKEN) !== NO_TOKEN) {
    if (lock === undefined || lock.endsAt <= realNow())
      throw refusal(-2, `Missing lock for job ${id}. ${command}`)
    if (lock.token !== token) throw refusal(-6, `Lock mismatch for job ${id}. Cmd ${command} from active`)
  }
  return jobIn('active', job, command)
}

export function extendLock(queue: Queue, id: string, token: string, durationMs: number): boolean {
  const job = queue.job(id)
  if (job?.fields.lock?.token !== token || job.fields.lock.endsAt <= realNow()) return false
  job.fields.lock.endsAt = realNow() + durationMs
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
  const isStalled = (job: Job): boolean => {
    const holder = job.fields.lock?.holder
    return isForDeadOnly ? holder !== undefined && !queue.work.members.isAlive(holder) : !isLocked(queue, job)
  }
  return queue
    .jobsOf(active)
    .filter(isStalled)
    .map((job: Job): string => {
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
      return job.id
    })
}
