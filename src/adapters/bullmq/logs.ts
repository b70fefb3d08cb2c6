// The rows that a job has logged.

import type { Job } from './job'
import { sortable } from './layout'
import { type Entry, type Queue, STEP } from './queue'
import { asRead, type QueueAccess, spanOf } from './queue-access'
import { existingJob } from './refusals'

/** Returns how many rows it has. */
export function addLog(queue: Queue, id: string, row: string, most: number | undefined): number {
  const job = existingJob(queue, id, 'addLog')
  const logs = (job.fields.logs ??= [0, 0])
  queue.put(sectionOf(queue, job) + sortable(logs[1]++), `${row}`)
  keepLogs(queue, job, most || Infinity)
  return logs[1] - logs[0]
}

/** Rows before the first are not shown. Those that one step leaves go with later steps, or with the job. */
export function keepLogs(queue: Queue, job: Job | undefined, most: number): void {
  const logs = job?.fields.logs
  if (job === undefined || logs === undefined) return
  queue.save(job)
  if (logs[1] - logs[0] <= most) return
  logs[0] = logs[1] - most
  queue.deleteSome(sectionOf(queue, job), { before: sortable(logs[0]), limit: STEP })
}

export async function readLogs(
  access: QueueAccess,
  id: string,
  start: number,
  end: number,
  isAscending: boolean,
): Promise<{ logs: string[]; count: number }> {
  const [section, first, afterLast] = await access.run((queue: Queue): [string, number, number] => {
    const job = queue.job(id)
    return job?.fields.logs === undefined ? ['', 0, 0] : [sectionOf(queue, job), ...job.fields.logs]
  })
  const [[skipped, count], logs] = [spanOf(start, end, afterLast - first), [] as string[]]
  const from = isAscending ? first + skipped : afterLast - skipped - count
  const range = { after: sortable(from - 1), before: sortable(from + count), reverse: !isAscending }
  if (count > 0)
    for await (const page of access.pages(section, range, asRead))
      logs.push(...page.map(([, row]: Entry): string => row))
  return { logs, count: afterLast - first }
}

function sectionOf(queue: Queue, job: Job): string {
  return `${queue.belongingsOf(job)}log/`
}
