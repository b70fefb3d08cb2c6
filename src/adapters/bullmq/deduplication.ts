// Jobs that stand for later ones with the same deduplication id.

import type { NewJob } from './job-json'
import type { Job } from './job'
import { DEDUPLICATIONS, DEDUPLICATIONS_BY_END, realNow, sortable } from './layout'
import type { Queue } from './queue'

interface Claim {
  jobId: string
  /** Without it, the claim ends with its job. */
  endsAt?: number | undefined
}

/** More than one, so that claims that have run out go faster than new ones come. */
const PURGED_AT_ONCE = 4

export function claimantOf(queue: Queue, deduplicationId: string): string | null {
  return claimOf(queue, deduplicationId)?.jobId ?? null
}

/** Returns the id of the job that stands for this one, or undefined if this one is to be stored. */
export function deduplicate(queue: Queue, id: string, added: NewJob): string | undefined {
  const {
    id: key,
    ttl = 0,
    extend,
    replace,
    reschedule,
    keepLastIfActive,
  } = added.deduplication as Required<NewJob>['deduplication'] & {}
  const [claim, endsAt] = [claimOf(queue, key), ttl > 0 && !keepLastIfActive ? realNow() + ttl : undefined]
  if (claim === undefined) return void setClaim(queue, key, { jobId: id, endsAt })
  const holder = queue.job(claim.jobId)
  const isReplaced = replace && holder?.fields.state === 'delayed'
  const isKeptBack = keepLastIfActive && holder?.fields.state === 'active'
  if (replace && !isReplaced && !isKeptBack) return claim.jobId
  if (extend && endsAt !== undefined) claim.endsAt = endsAt
  if (isReplaced) {
    queue.leave(holder)
    queue.forget(holder)
    queue.emit('removed', 'jobId', holder.id, 'prev', 'delayed')
  } else if (isKeptBack) {
    queue.put(`${queue.belongingsOf(holder)}next`, JSON.stringify({ ...added, id }))
    holder.fields.hasNext = true
    queue.save(holder)
  } else if (reschedule && holder?.fields.state === 'delayed') {
    queue.leave(holder)
    holder.fields.delay = added.delay
    queue.delay(holder, added.timestamp + added.delay)
  }
  const [kept, dropped] = isReplaced ? [id, claim.jobId] : [claim.jobId, id]
  setClaim(queue, key, { ...claim, jobId: kept })
  queue.emit('deduplicated', 'jobId', kept, 'deduplicationId', key, 'deduplicatedJobId', dropped)
  return isReplaced ? undefined : kept
}

/** For a job that has finished. Returns the job that was kept back for it, which now has the claim. */
export function passClaimOn(queue: Queue, job: Job): NewJob | undefined {
  const { deduplicationId, hasNext } = job.fields
  if (deduplicationId === undefined) return undefined
  const [claim, key] = [claimOf(queue, deduplicationId), `${queue.belongingsOf(job)}next`]
  if (claim?.jobId === job.id && claim.endsAt === undefined) setClaim(queue, deduplicationId, undefined)
  if (!hasNext) return undefined
  const next = queue.getJson(key) as NewJob & { id: string }
  queue.delete(key)
  job.fields.hasNext = undefined
  if (queue.job(next.id) !== undefined) return undefined
  setClaim(queue, deduplicationId, { jobId: next.id })
  return next
}

/** With a job's id, only if that job has it. */
export function dropClaim(queue: Queue, deduplicationId: string, jobId?: string): boolean {
  const claimant = claimantOf(queue, deduplicationId)
  if (claimant === null || (jobId ?? claimant) !== claimant) return false
  setClaim(queue, deduplicationId, undefined)
  return true
}

function claimOf(queue: Queue, key: string): Claim | undefined {
  const claim = queue.getJson<Claim>(DEDUPLICATIONS + key)
  return (claim?.endsAt ?? Infinity) > realNow() ? claim : undefined
}

function setClaim(queue: Queue, key: string, claim: Claim | undefined): void {
  const oldEnd = queue.getJson<Claim>(DEDUPLICATIONS + key)?.endsAt
  if (oldEnd !== undefined) queue.delete(DEDUPLICATIONS_BY_END + sortable(oldEnd) + key)
  if (claim === undefined) return void queue.delete(DEDUPLICATIONS + key)
  queue.put(DEDUPLICATIONS + key, JSON.stringify(claim))
  if (claim.endsAt === undefined) return
  for (const [, old] of queue.scan(DEDUPLICATIONS_BY_END, {
    before: sortable(realNow()),
    limit: PURGED_AT_ONCE,
  }))
    setClaim(queue, old, undefined)
  queue.put(DEDUPLICATIONS_BY_END + sortable(claim.endsAt) + key, `${key}`)
}
