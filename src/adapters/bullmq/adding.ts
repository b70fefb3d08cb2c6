// Adding jobs.

import { adopt, keyOfParent, parentOf, releaseIfReady } from './children'
import { deduplicate } from './deduplication'
import type { NewJob } from './job-json'
import { fieldsOf, type Job } from './job'
import { sortable } from './layout'
import type { Queue } from './queue'
import { MISSING_PARENT, PARENT_IS_TAKEN } from './refusals'
import type { Work } from './work'

/** Returns the id of the job, or of the one that stands for it; or the code of a refusal. */
export function addJob(queue: Queue, added: NewJob, isInFlow: boolean = false): string | number {
  if (added.parent !== undefined && parentOf(queue.work, added.parent) === undefined) return MISSING_PARENT
  const number = ++queue.edit().lastId
  const id = added.id ?? `${number}`
  const existing = added.id === undefined ? undefined : queue.job(id)
  if (existing !== undefined) return addAgain(queue, existing, added, isInFlow)
  return (added.deduplication && deduplicate(queue, id, added)) ?? store(queue, id, added).id
}

/** Parents come before their children. */
export function addFlow(work: Work, nodes: [queue: string, NewJob][]): (string | number)[] {
  const results = nodes.map(([name, added]: [string, NewJob]): string | number =>
    addJob(work.queue(name), added, true),
  )
  // A parent may have only children that were finished or deduplicated already.
  for (const [name, { id, hasChildren, parent }] of nodes) {
    for (const key of [hasChildren && { queueKey: name, id }, parent]) {
      const found = key && parentOf(work, key)
      if (found && found.job.fields.children !== undefined) releaseIfReady(found)
    }
  }
  return results
}

export function store(
  queue: Queue,
  id: string,
  added: NewJob,
  delayedUntil: number = added.timestamp + added.delay,
): Job {
  const { name, timestamp, delay, priority, repeatJobKey } = added
  const fields = fieldsOf([queue.nextSerial(), 'waiting', '', name, timestamp])
  fields.delay = delay || undefined
  fields.priority = priority || undefined
  fields.repeatJobKey = repeatJobKey
  fields.deduplicationId = added.deduplication?.id
  const job: Job = { id, fields, options: added.options, data: '' }
  queue.setData(job, added.data)
  queue.emit('added', 'jobId', id, 'name', name)
  if (added.hasChildren) {
    queue.enter(job, 'waiting-children', sortable(timestamp) + id)
    queue.emit('waiting-children', 'jobId', id)
  } else if (delay > 0) {
    queue.delay(job, delayedUntil)
  } else {
    queue.enqueue(job, added.isLifo && priority === 0)
    queue.emit('waiting', 'jobId', id)
  }
  if (added.parent !== undefined) adopt(queue, job, added.parent)
  return job
}

function addAgain(queue: Queue, job: Job, { parent }: NewJob, isInFlow: boolean): string | number {
  if (parent !== undefined) {
    const old = job.fields.parent
    if (
      old !== undefined &&
      keyOfParent(old) !== keyOfParent(parent) &&
      parentOf(queue.work, old) !== undefined
    )
      return PARENT_IS_TAKEN
    const found = adopt(queue, job, parent)
    if (!isInFlow && job.fields.state === 'completed') releaseIfReady(found)
  }
  queue.emit('duplicated', 'jobId', job.id)
  return job.id
}
