// Job schedulers. Each has one job to come, and taking that job makes the next.

import type { JobsOptions, RepeatableOptions } from 'bullmq'

import { store } from './adding'
import { newJob } from './job-json'
import type { Job } from './job'
import { SCHEDULERS, SCHEDULERS_BY_TIME, sortable } from './layout'
import type { Queue } from './queue'
import { refusal } from './refusals'

interface Scheduler extends RepeatableOptions {
  /** The time of its latest job, which is part of that job's id. */
  next: number
  /** How many jobs it has made. */
  ic: number
  data?: string | undefined
  opts?: string | undefined
}

export interface Iteration {
  schedulerId: string
  /** By its pattern. For `every`, the backend works it out. */
  at: number
  data: string
  options: JobsOptions
}

/** A new job skips the times whose ids are taken, such as by promoted jobs. Redis gives up after as many. */
const MOST_SKIPPED_SLOTS = 32

/** Returns the id of its job, and that job's delay. */
export function upsertScheduler(
  queue: Queue,
  iteration: Iteration,
  given: RepeatableOptions,
  template: string,
): [string, number] {
  // They may come from the environment, as texts.
  const repeat = {
    ...given,
    every: Number(given.every) || undefined,
    offset: Number(given.offset) || undefined,
  }
  const { schedulerId, data } = iteration
  const [old, now, { every }] = [schedulerOf(queue, schedulerId), Date.now(), repeat]
  const latest = old && pendingJobOf(queue, schedulerId, old)
  // As in Redis, a job that waits in a paused queue is not replaced.
  const pending = latest?.fields.state === 'waiting' && queue.header.meta.paused ? undefined : latest
  let at = iteration.at
  if (every && old?.every === every)
    at = pending ? old.next : followingTime({ ...old, offset: repeat.offset ?? 0 }, now)
  else if (every) at = firstTime(repeat, every, now)
  const isTaken = (time: number): boolean =>
    ![undefined, pending].includes(queue.job(idOf(schedulerId, time)))
  if (every)
    for (let skipped = 0; isTaken(at); at += every)
      if (skipped++ === MOST_SKIPPED_SLOTS)
        throw refusal(
          -11,
          'Cannot create job scheduler iteration - current and next time slots already have jobs. addJobScheduler',
        )
  if (isTaken(at) && pending === undefined)
    throw refusal(-10, 'Cannot create job scheduler iteration - job ID already exists. addJobScheduler')
  if (pending !== undefined) dropQuietly(queue, pending)
  const scheduler = {
    ...repeat,
    offset: repeat.offset || (pending ? old?.offset : every ? at % every : 0),
    next: at,
    ic: old?.ic ?? 1,
    data: data === '{}' ? undefined : data,
    opts: template === '{}' ? undefined : template,
  }
  save(queue, schedulerId, old, scheduler)
  return addIteration(queue, iteration, scheduler, now)
}

/** Returns the id of the next job, or null if the job that asks is not its scheduler's latest. */
export function advanceScheduler(
  queue: Queue,
  iteration: Iteration,
  askerId: string | undefined,
): string | null {
  const [old, now] = [schedulerOf(queue, iteration.schedulerId), Date.now()]
  if (old === undefined || askerId !== idOf(iteration.schedulerId, old.next)) return null
  const scheduler = { ...old, next: old.every ? followingTime(old, now) : iteration.at, ic: old.ic + 1 }
  const id = idOf(iteration.schedulerId, scheduler.next)
  if (queue.job(id) !== undefined) return (queue.emit('duplicated', 'jobId', id), null)
  save(queue, iteration.schedulerId, old, scheduler)
  return addIteration(queue, { ...iteration, data: old.data ?? iteration.data }, scheduler, now)[0]
}

export function removeScheduler(queue: Queue, id: string): boolean {
  const scheduler = schedulerOf(queue, id)
  if (scheduler === undefined) return false
  const pending = pendingJobOf(queue, id, scheduler)
  if (pending?.fields.state === 'delayed') {
    dropQuietly(queue, pending)
    queue.emit('removed', 'jobId', pending.id, 'prev', 'delayed')
  }
  save(queue, id, scheduler, undefined)
  return true
}

/** Removing such a job would end its scheduler. */
export function isNextOfScheduler(queue: Queue, { id, fields: { repeatJobKey } }: Job): boolean {
  const scheduler = repeatJobKey === undefined ? undefined : schedulerOf(queue, repeatJobKey)
  return scheduler !== undefined && id === idOf(repeatJobKey as string, scheduler.next)
}

/** As texts, which is how BullMQ reads them. */
export function fieldsOfScheduler(queue: Queue, id: string): Record<string, string> {
  const isSet = ([, value]: [string, unknown]): boolean => value !== undefined && value !== null
  const entries = Object.entries(schedulerOf(queue, id) ?? {}).filter(isSet)
  return Object.fromEntries(entries.map(([name, value]: [string, unknown]): string[] => [name, `${value}`]))
}

function dropQuietly(queue: Queue, job: Job): void {
  queue.leave(job)
  queue.forget(job)
}

function schedulerOf(queue: Queue, id: string): Scheduler | undefined {
  return queue.getJson<Scheduler>(SCHEDULERS + id)
}

function idOf(schedulerId: string, time: number): string {
  return `repeat:${schedulerId}:${time}`.toWellFormed()
}

function pendingJobOf(queue: Queue, id: string, { next }: Scheduler): Job | undefined {
  const job = queue.job(idOf(id, next))
  return job && ['delayed', 'waiting', 'prioritized'].includes(job.fields.state) ? job : undefined
}

function firstTime({ startDate, offset }: RepeatableOptions, every: number, now: number): number {
  return startDate || !offset ? Math.max(startDate || 0, now) : slotAfter(now, every, offset)
}

/** One that has fallen behind skips the times that it has missed. */
function followingTime({ next, every = 0, offset = 0 }: Scheduler, now: number): number {
  return next + every >= now ? next + every : slotAfter(now, every, offset)
}

function slotAfter(time: number, every: number, offset: number): number {
  return (Math.floor((time - offset) / every) + 1) * every + offset
}

function save(queue: Queue, id: string, old: Scheduler | undefined, scheduler: Scheduler | undefined): void {
  if (old !== undefined) queue.delete(SCHEDULERS_BY_TIME + sortable(old.next) + id)
  queue.addToCount('schedulers', Number(scheduler !== undefined) - Number(old !== undefined))
  if (scheduler === undefined) return void queue.delete(SCHEDULERS + id)
  queue.put(SCHEDULERS + id, JSON.stringify(scheduler))
  queue.put(SCHEDULERS_BY_TIME + sortable(scheduler.next) + id, `${id}`)
}

function addIteration(
  queue: Queue,
  { schedulerId, data, options }: Iteration,
  { name, next }: Scheduler,
  now: number,
): [string, number] {
  const [id, delay] = [idOf(schedulerId, next), Math.max(next - now, 0)]
  const old = queue.job(id)
  if (old !== undefined) dropQuietly(queue, old)
  queue.edit().lastId++
  const { repeat } = options as { repeat?: RepeatableOptions }
  const opts = { ...options, jobId: id, delay, repeat: { ...repeat, offset: repeat?.offset ?? undefined } }
  const added = newJob({ name, data, opts, timestamp: now, repeatJobKey: `${schedulerId}` }, id)
  store(queue, id, { ...added, deduplication: undefined })
  return [id, delay]
}
