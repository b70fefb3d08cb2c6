// Removing a job, alone or with its descendants.

import {
  type Child,
  detach,
  FATES,
  type Found,
  isReady,
  parentOf,
  releaseBereft,
  sectionOf,
  toChild,
} from './children'
import { dropClaim } from './deduplication'
import type { Fate } from './layout'
import { isLocked } from './locks'
import { type Queue, STEP } from './queue'
import type { QueueAccess } from './queue-access'
import { existingJob, MISSING_PARENT, parentRefusal, refusal } from './refusals'
import { isNextOfScheduler } from './schedulers'
import type { Work } from './work'

type Node = Pick<Child, 'queueName' | 'id'>

/** How far a search for descendants has come, in a list that has parents before their children. */
interface Cursor {
  at: number
  fate: number
  after: string | undefined
}

interface Step {
  found: Node[]
  hasLocked: boolean
  cursor: Cursor
}

/** For a job that has left its state. A parent that was waiting only for it goes on. */
export function dropJob(found: Found): void {
  const parent = detach(found)
  found.queue.forget(found.job)
  releaseBereft(parent)
}

/** For calls that remove many. A parent in the same queue that was waiting only for it goes too. */
export function purgeJob(found: Found): void {
  for (let next: Found | undefined = found; next !== undefined;) {
    const { queue, job }: Found = next
    const parent = detach(next)
    queue.leave(job)
    discard(next)
    next = parent?.queue === queue && isReady(parent) ? parent : undefined
    if (next === undefined) releaseBereft(parent, false)
  }
}

export function removeChildDependency(queue: Queue, id: string, parentKey: string): boolean {
  const job = existingJob(queue, id, 'removeChildDependency')
  if (parentOf(queue.work, job.fields.parent) === undefined)
    throw parentRefusal(MISSING_PARENT, parentKey, 'removeChildDependency')
  const parent = detach({ queue, job })
  if (parent === undefined) return false
  job.fields.parent = undefined
  queue.save(job)
  releaseBereft(parent)
  return true
}

/** Resolves with false if it, or a descendant that would go with it, is locked. */
export function remove(access: QueueAccess, id: string, withChildren: boolean): Promise<boolean> {
  const checkRoot = (queue: Queue): boolean => {
    const job = queue.job(id)
    if (job !== undefined && isNextOfScheduler(queue, job))
      throw refusal(-8, `Job ${id} belongs to a job scheduler and cannot be removed directly. removeJob`)
    return job === undefined || !isLocked(queue, job)
  }
  return removeFamily(access, id, withChildren ? FATES : [], checkRoot)
}

export async function removeUnprocessedChildren(access: QueueAccess, id: string): Promise<void> {
  await removeFamily(access, id, ['unprocessed'], undefined)
}

/** Without `checkRoot`, the root stays, and so does each job that is locked or finished. A family of up to STEP jobs goes in one transaction. */
async function removeFamily(
  access: QueueAccess,
  id: string,
  fates: Fate[],
  checkRoot: ((queue: Queue) => boolean) | undefined,
): Promise<boolean> {
  const nodes: Node[] = [{ queueName: access.name, id }]
  const removeSome = (work: Work, some: Node[], isInSteps: boolean): void => {
    // Between two steps, a worker could take a parent that is about to go too.
    const mayRelease = (node: Node, parent: Found): boolean =>
      !isInSteps ||
      (checkRoot ? node === nodes[0] : parent.queue.name === access.name && parent.job.id === id)
    for (const node of some.toReversed()) {
      const parent =
        checkRoot || (node !== nodes[0] && !hasFinished(work, node)) ? removeOne(work, node) : undefined
      if (parent !== undefined && mayRelease(node, parent)) releaseBereft(parent)
    }
  }
  for (let cursor: Cursor = { at: 0, fate: 0, after: undefined }; cursor.at < nodes.length;) {
    const step = await access.run((queue: Queue): Step | boolean => {
      if (checkRoot?.(queue) === false) return false
      const next = search(queue.work, nodes, cursor, fates)
      if (checkRoot && next.hasLocked) return false
      if (nodes.length > 1 || next.cursor.at <= next.found.length) return next
      return (removeSome(queue.work, [...nodes, ...next.found], false), true)
    }, true)
    if (typeof step === 'boolean') return step
    nodes.push(...step.found)
    cursor = step.cursor
  }
  // From the end, so that a kill midway leaves no child without its parent.
  for (let end = nodes.length; end > 0; end -= STEP)
    await access.run(
      (queue: Queue): void => removeSome(queue.work, nodes.slice(Math.max(end - STEP, 0), end), true),
      true,
    )
  return true
}

function search(work: Work, known: Node[], { at, fate, after }: Cursor, fates: Fate[]): Step {
  const found: Node[] = []
  let hasLocked = false
  for (let budget = STEP; budget > 0 && at < known.length + found.length; budget--) {
    const node = known[at] ?? found[at - known.length]
    const queue = work.queue(node.queueName)
    const job = queue.job(node.id)
    const isSpared = at > 0 && job !== undefined && isLocked(queue, job)
    hasLocked ||= isSpared
    const hasChildren = job?.fields.children !== undefined && !isSpared && fate < fates.length
    const page = hasChildren
      ? queue.scan(sectionOf({ queue, job }, fates[fate]), { after, limit: budget })
      : []
    found.push(...page.map(toChild).map(({ queueName, id }: Child): Node => ({ queueName, id })))
    after = page.length === budget ? page[budget - 1][0] : undefined
    budget -= page.length
    if (!hasChildren) [at, fate] = [at + 1, 0]
    else if (after === undefined) fate++
  }
  return { found, hasLocked, cursor: { at, fate, after } }
}

function hasFinished(work: Work, { queueName, id }: Node): boolean {
  return work.queue(queueName).job(id)?.fields.finishedOn !== undefined
}

/** Returns the parent that was waiting for it. */
function removeOne(work: Work, { queueName, id }: Node): Found | undefined {
  const queue = work.queue(queueName)
  const job = queue.job(id)
  if (job === undefined || isLocked(queue, job)) return undefined
  const parent = detach({ queue, job })
  queue.leave(job)
  discard({ queue, job })
  queue.emit('removed', 'jobId', id, 'prev', job.fields.state === 'waiting' ? 'wait' : job.fields.state)
  return parent
}

function discard({ queue, job }: Found): void {
  if (job.fields.deduplicationId !== undefined) dropClaim(queue, job.fields.deduplicationId, job.id)
  queue.forget(job)
}
