// Counts and listings of jobs, schedulers and children.

import type { DependenciesOpts, IQueueBackend, JobJson } from 'bullmq'

import { type Child, FATES, sectionOf, toChild } from './children'
import { toJson } from './job-json'
import {
  type Fate,
  INDEX,
  numberAt,
  PRIORITY_COUNTS,
  SCHEDULERS_BY_TIME,
  sortable,
  type State,
  STATES,
} from './layout'
import type { Entry, Queue } from './queue'
import type { QueueAccess, Section } from './queue-access'

type Dependencies = Awaited<ReturnType<IQueueBackend['getDependencies']>>
type Page = Awaited<ReturnType<IQueueBackend['paginate']>>

const CURSOR_NAMES = {
  unprocessed: 'nextUnprocessedCursor',
  processed: 'nextProcessedCursor',
  ignored: 'nextIgnoredCursor',
  failed: 'nextFailedCursor',
}
const USUAL_PAGE = 20

export function stateOf(type: string): State | undefined {
  return type === 'wait' ? 'waiting' : STATES.find((state: State): boolean => state === type)
}

export function countOf(queue: Queue, type: string): number {
  const what = type === 'repeat' ? 'schedulers' : stateOf(type)
  return what === undefined ? 0 : queue.count(what)
}

export function countWithPriority(queue: Queue, priority: number): number {
  return priority === 0
    ? queue.count('waiting')
    : Number(queue.get(PRIORITY_COUNTS + sortable(priority)) ?? 0)
}

export async function countDueBefore(access: QueueAccess, time: number): Promise<number> {
  let count = 0
  for await (const some of access.pages(
    INDEX.delayed,
    { before: sortable(time) },
    (_: Queue, page: Entry[]): number => page.length,
  ))
    count += some
  return count
}

export async function idsOf(
  access: QueueAccess,
  type: string,
  start: number,
  end: number,
  isAscending: boolean,
): Promise<string[]> {
  const state = stateOf(type)
  const section = (queue: Queue): Section => [
    state === undefined ? SCHEDULERS_BY_TIME : INDEX[state],
    countOf(queue, type),
  ]
  const ids = (await access.slice(section, start, end, !isAscending)).map(([, id]: Entry): string => id)
  // BullMQ turns these two round itself.
  return isAscending && (state === 'waiting' || state === 'active') ? ids.toReversed() : ids
}

/** Each one's id, and then its next time. */
export async function schedulersOf(
  access: QueueAccess,
  start: number,
  end: number,
  isAscending: boolean,
): Promise<string[]> {
  const entries = await access.slice(
    (queue: Queue): Section => [SCHEDULERS_BY_TIME, queue.count('schedulers')],
    start,
    end,
    !isAscending,
  )
  return entries.flatMap(([key, id]: Entry): string[] => [id, `${numberAt(key)}`])
}

export async function childrenOf(
  access: QueueAccess,
  id: string,
  fate: Fate,
  start: number = 0,
  end: number = -1,
): Promise<Child[]> {
  const section = (queue: Queue): Section => {
    const job = queue.job(id)
    return job === undefined ? ['', 0] : [sectionOf({ queue, job }, fate), job.fields.children?.[fate] ?? 0]
  }
  return (await access.slice(section, start, end, false)).map(toChild)
}

export function valuesOf(
  children: Child[],
  parse: (value: string) => unknown = String,
): Record<string, string> {
  return Object.fromEntries(children.map(({ key, value }: Child): unknown[] => [key, parse(value)]))
}

/** A cursor is an offset. It comes back as 0 after the last page, but for failed children, as in Redis. */
export async function dependenciesOf(
  access: QueueAccess,
  id: string,
  options: DependenciesOpts,
): Promise<Dependencies> {
  const asked = FATES.filter((fate: Fate): unknown => options[fate])
  const read = async (fate: Fate): Promise<[string, unknown][]> => {
    const { cursor = 0, count = USUAL_PAGE } = options[fate] ?? { count: Infinity }
    const children = await childrenOf(access, id, fate, cursor, cursor + count)
    const [page, next] = [
      children.slice(0, count),
      fate === 'failed' || children.length > count ? cursor + count : 0,
    ]
    const keys = page.map(({ key }: Child): string => key)
    const found =
      fate === 'processed' ? valuesOf(page, JSON.parse) : fate === 'ignored' ? valuesOf(page) : keys
    return asked.length === 0
      ? [[fate, found]]
      : [
          [fate, found],
          [CURSOR_NAMES[fate], next],
        ]
  }
  return Object.fromEntries((await Promise.all((asked.length === 0 ? FATES : asked).map(read))).flat())
}

/** The key is a job's, with ':processed' or ':dependencies' after it. */
export async function paginate(
  access: QueueAccess,
  key: string,
  start: number,
  end: number,
  withJobs: boolean,
): Promise<Page> {
  const [id, fate] = [
    key.slice(access.name.length + 1, key.lastIndexOf(':')),
    key.endsWith(':processed') ? 'processed' : 'unprocessed',
  ] as const
  const counting = access.run((queue: Queue): number => queue.job(id)?.fields.children?.[fate] ?? 0)
  const [total, children] = await Promise.all([counting, childrenOf(access, id, fate, start, end)])
  const load = ({ queueName, id: childId }: Child): Promise<JobJson[]> =>
    access.run(({ work }: Queue): JobJson[] => {
      const job = work.queue(queueName).job(childId)
      return job === undefined ? [] : [toJson(work.queue(queueName), job)]
    })
  const items = children.map((child: Child): Page['items'][0] =>
    fate === 'processed' ? { id: child.key, v: JSON.parse(child.value) } : { id: child.key },
  )
  return { cursor: '0', items, total, jobs: withJobs ? (await Promise.all(children.map(load))).flat() : [] }
}
