// How many jobs have finished in each minute.

import { type Metric, METRICS, numberAt, type Outcome, sortable } from './layout'
import { type Queue, STEP } from './queue'
import { asRead, type QueueAccess, spanOf } from './queue-access'

const MINUTE_MS = 60_000

/** A minute's point is written by the first job that finishes in a later one. */
export function countInMetric(queue: Queue, outcome: Outcome, now: number, mostPoints: number): void {
  const metric = ((queue.edit().metrics ??= {})[outcome] ??= {
    count: 0,
    prevTS: now,
    prevCount: 0,
    first: 0,
    end: 0,
  })
  const minutes = Math.min(Math.floor(now / MINUTE_MS) - Math.floor(metric.prevTS / MINUTE_MS), mostPoints)
  if (minutes > 0) {
    queue.put(`${METRICS}${outcome}/${sortable(metric.end)}`, `${metric.count - metric.prevCount}`)
    metric.end += minutes
    metric.first = Math.max(metric.first, metric.end - mostPoints)
    metric.prevCount = metric.count
    metric.prevTS = now
    queue.deleteSome(`${METRICS}${outcome}/`, { before: sortable(metric.first), limit: STEP })
  }
  metric.count++
}

/** The points are counted from the newest. */
export async function readMetric(
  access: QueueAccess,
  outcome: Outcome,
  start: number,
  end: number,
): Promise<[string[], string[], number]> {
  const metric = await access.run((queue: Queue): Metric | undefined =>
    structuredClone(queue.header.metrics?.[outcome]),
  )
  if (metric === undefined) return [[], [], 0]
  const [from, count] = spanOf(start, end, metric.end - metric.first)
  const [points, newest] = [Array<string>(count).fill('0'), metric.end - 1 - from]
  for await (const page of access.pages(
    `${METRICS}${outcome}/`,
    { after: sortable(newest - count), before: sortable(newest + 1) },
    asRead,
  ))
    for (const [key, value] of page) points[newest - numberAt(key)] = value
  return [[metric.count, metric.prevTS, metric.prevCount].map(String), points, metric.end - metric.first]
}
