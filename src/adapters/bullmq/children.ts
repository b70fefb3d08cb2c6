// What a parent knows of its children, and when it may run. Each child has a key among its parent's belongings, by its fate.

import type { ParentKeys } from 'bullmq'

import type { Job } from './job'
import type { Fate } from './layout'
import type { Entry, Queue } from './queue'
import type { Work } from './work'

export interface Found {
  queue: Queue
  job: Job
}

export interface Child {
  /** Its queue and id, as BullMQ joins them. */
  key: string
  queueName: string
  id: string
  /** Its result as JSON, or why it has failed. */
  value: string
}

export const FATES: Fate[] = ['unprocessed', 'processed', 'ignored', 'failed']

export function keyOfParent({ queueKey, id }: ParentKeys): string {
  return `${queueKey}:${id}`
}

export function parentOf(work: Work, parent: ParentKeys | undefined): Found | undefined {
  const queue = parent && work.queue(`${parent.queueKey}`)
  const job = queue?.job(`${parent?.id}`)
  return queue && job && { queue, job }
}

export function sectionOf({ queue, job }: Found, fate: Fate): string {
  return `${queue.belongingsOf(job)}${fate}/`
}

/** Names and ids may have colons, so the value starts with the id's length. */
export function toChild([key, stored]: Entry): Child {
  const idAt = key.length - parseInt(stored)
  return {
    key,
    queueName: key.slice(0, idAt - 1),
    id: key.slice(idAt),
    value: stored.slice(stored.indexOf(' ') + 1),
  }
}

/** The parent must exist. */
export function adopt(queue: Queue, job: Job, parent: ParentKeys): Found {
  const found = parentOf(queue.work, parent) as Found
  job.fields.parent = parent
  queue.save(job)
  if (job.fields.state === 'completed') note(found, 'processed', { queue, job }, job.fields.returnvalue)
  else note(found, 'unprocessed', { queue, job })
  return found
}

export function tellParentOfFinish(child: Found): void {
  const { parent: link, state, returnvalue, failedReason } = child.job.fields
  const parent = parentOf(child.queue.work, link)
  const isHeeded = state === 'completed' || link?.fpof || link?.cpof || link?.idof || link?.rdof
  if (parent === undefined || !isHeeded || !erase(parent, 'unprocessed', child)) return
  if (state === 'completed') note(parent, 'processed', child, returnvalue)
  else if (link?.fpof) return failParent(parent, child)
  else if (!link?.rdof) note(parent, 'ignored', child, failedReason)
  if (state === 'failed' && link?.cpof) release(parent)
  else releaseIfReady(parent)
}

/** For a finished child that is to run again. */
export function tellParentOfRetry(child: Found): void {
  const parent = parentOf(child.queue.work, child.job.fields.parent)
  const fates: Fate[] = child.job.fields.state === 'completed' ? ['processed'] : ['failed', 'ignored']
  if (parent && fates.some((fate: Fate): boolean => erase(parent, fate, child)))
    note(parent, 'unprocessed', child)
}

/** Returns the parent, if it was waiting for this child. */
export function detach(child: Found): Found | undefined {
  const parent = parentOf(child.queue.work, child.job.fields.parent)
  return parent && erase(parent, 'unprocessed', child) ? parent : undefined
}

export function isReady({ job: { fields } }: Found): boolean {
  return fields.state === 'waiting-children' && !fields.children?.unprocessed
}

export function releaseIfReady(parent: Found): void {
  if (isReady(parent)) release(parent)
}

/** A parent whose last child was removed goes to the front, whatever its delay and priority. */
export function releaseBereft(parent: Found | undefined, hasEvent: boolean = true): void {
  if (parent === undefined || !isReady(parent)) return
  const { queue, job } = parent
  queue.leave(job)
  queue.enqueue(job, true, 0)
  if (hasEvent) queue.emit('waiting', 'jobId', job.id, 'prev', 'waiting-children')
}

export function waitsFor(parent: Found, childKey: string): boolean {
  return parent.queue.get(sectionOf(parent, 'unprocessed') + childKey) !== undefined
}

function release(parent: Found): void {
  if (parent.job.fields.state === 'waiting-children') wake(parent)
}

/** It goes to the front, unless it has a delay or a priority. */
function wake({ queue, job }: Found): void {
  queue.leave(job)
  if (job.fields.delay) return queue.delay(job, Date.now() + job.fields.delay)
  queue.enqueue(job, !job.fields.priority)
  queue.emit('waiting', 'jobId', job.id, 'prev', 'waiting-children')
}

/** The next worker to take it fails it. */
function failParent(parent: Found, child: Found): void {
  const { job } = parent
  note(parent, 'failed', child)
  if (job.fields.state !== 'failed') job.fields.deferredFailure = `child ${keyOf(child)} failed`
  if (job.fields.state !== 'delayed') return release(parent)
  job.fields.delay = undefined
  wake(parent)
}

function keyOf({ queue, job }: Found): string {
  return `${queue.name}:${job.id}`
}

function note(parent: Found, fate: Fate, child: Found, value: string = ''): void {
  const key = sectionOf(parent, fate) + keyOf(child)
  if (parent.queue.get(key) === undefined) count(parent, fate, 1)
  parent.queue.put(key, `${child.job.id.length} ${value}`)
}

function erase(parent: Found, fate: Fate, child: Found): boolean {
  const wasThere = parent.queue.delete(sectionOf(parent, fate) + keyOf(child))
  if (wasThere) count(parent, fate, -1)
  return wasThere
}

function count({ queue, job }: Found, fate: Fate, amount: number): void {
  const children = (job.fields.children ??= {})
  children[fate] = (children[fate] ?? 0) + amount
  queue.save(job)
}
