// Taking the next job, within the queue's limits on rate and concurrency.

import type { JobJson } from 'bullmq'

import { toJson } from './job-json'
import type { Job } from './job'
import { type Header, INDEX, numberAt, realNow, sortable } from './layout'
import { type Queue, STEP } from './queue'
import type { Settings } from './queue-access'

/** A job and its id; or else how long the rate limit lasts, or when the next delayed job is due. */
export type Taken = [job: JobJson | null, id: string | null, limitedMs: number, dueAt: number]

const USUAL_LOCK_MS = 30_000
/** The tokens of a Worker's own loop. A program's token may be passed to another process, so it outlives this one. */
const WORKERS_TOKEN = /^[\da-f-]{36}:\d+$/

export function takeJob(
  queue: Queue,
  token: string,
  settings: Settings,
  workerName: string | undefined,
): Taken {
  promoteDue(queue)
  const { meta } = queue.header
  const mostJobs = Number(meta.max ?? settings.limiter?.max)
  const limitedMs = rateLimitMs(queue, mostJobs)
  if (limitedMs > 0 || isHeldBack(queue.header)) return [null, null, limitedMs, 0]
  const state = queue.count('waiting') > 0 ? 'waiting' : 'prioritized'
  if (queue.count(state) === 0) return [null, null, 0, nextDueAt(queue)]

  const job = queue.first(state)
  const { fields } = job
  if (mostJobs > 0) countAgainstLimit(queue, Number(meta.duration ?? settings.limiter?.duration))
  queue.leave(job)
  const holder = WORKERS_TOKEN.test(token) ? queue.work.members.own : ''
  if (token !== '0') fields.lock = [token, realNow() + (settings.lockDuration ?? USUAL_LOCK_MS), holder]
  fields.processedOn = Date.now()
  fields.processedBy = workerName ?? fields.processedBy
  fields.attemptsStarted = (fields.attemptsStarted ?? 0) + 1
  queue.enter(job, 'active', sortable(queue.nextSerial()))
  queue.emit('active', 'jobId', job.id, 'prev', 'waiting')
  return [toJson(queue, job), job.id, 0, 0]
}

export function promoteDue(queue: Queue): void {
  if (queue.count('delayed') === 0) return
  for (const job of queue.jobsOf(
    queue.scan(INDEX.delayed, { before: sortable(Date.now() + 1), limit: STEP }),
  ))
    promote(queue, job)
}

export function promote(queue: Queue, job: Job): void {
  queue.leave(job)
  job.fields.delay = undefined
  queue.enqueue(job)
  queue.emit('waiting', 'jobId', job.id, 'prev', 'delayed')
}

export function isMaxed({ meta, counts }: Header): boolean {
  return (counts.active ?? 0) >= Number(meta.concurrency)
}

export function isHeldBack(header: Header): boolean {
  return header.meta.paused !== undefined || isMaxed(header)
}

/** The time for which no job may start, under a limit of so many. */
export function rateLimitMs(queue: Queue, mostJobs: number): number {
  return (queue.header.limiter?.count ?? 0) >= mostJobs ? windowMs(queue) : 0
}

/** What is left of the rate limit's window. */
export function windowMs({ header }: Queue): number {
  return Math.max((header.limiter?.endsAt ?? 0) - realNow(), 0)
}

export function setRateLimit(queue: Queue, durationMs: number): void {
  queue.edit().limiter = { count: Number.MAX_SAFE_INTEGER, endsAt: realNow() + durationMs }
}

export function removeRateLimit(queue: Queue): number {
  const wasSet = windowMs(queue) > 0
  queue.edit().limiter = undefined
  return Number(wasSet)
}

function countAgainstLimit(queue: Queue, durationMs: number): void {
  const header = queue.edit()
  if (header.limiter !== undefined && windowMs(queue) > 0) header.limiter.count++
  else header.limiter = { count: 1, endsAt: realNow() + Math.floor(Math.abs(durationMs)) }
}

function nextDueAt(queue: Queue): number {
  return queue.count('delayed') > 0 ? numberAt(queue.scan(INDEX.delayed, { limit: 1 })[0][0]) : 0
}
