// The rest of BullMQ's interface: adding jobs, changing them, and managing a queue.

import type {
  IQueueBackend,
  JobJson,
  JobProgress,
  JobsOptions,
  MinimalJob,
  ParentKeyOpts,
  RepeatableOptions,
  RetryOptions,
} from 'bullmq'

import { invalidValue } from '../../runtime/errors'
import { addFlow, addJob } from './adding'
import { BackendWorker } from './backend-worker'
import { dropClaim } from './deduplication'
import { publishEvent } from './events'
import { stateOf } from './getters'
import { type NewJob, newJob } from './job-json'
import type { Outcome } from './layout'
import { addLog, keepLogs } from './logs'
import { changeDelay, changePriority, retryFinished } from './moving'
import type { Queue } from './queue'
import { existingJob, jobIn, parentRefusal } from './refusals'
import { remove, removeChildDependency, removeUnprocessedChildren } from './removing'
import { advanceScheduler, removeScheduler, upsertScheduler } from './schedulers'
import { clean, drain, obliterateSome, promoteSome, retrySome, trimAllEvents } from './sweeping'
import { promote, removeRateLimit, setRateLimit } from './taking'

type BulkEntry = { job: JobJson; jobId: string; parentKeyOpts?: ParentKeyOpts }
type FlowEntry = Parameters<IQueueBackend['addFlow']>[0][0]

export class Backend extends BackendWorker implements IQueueBackend {
  forQueue(name: string, prefix: string = this.prefix): IQueueBackend {
    // With a colon, two queues could have one qualified name.
    if (name.includes(':')) throw invalidValue('Queue name cannot contain :')
    return new Backend(this.client, prefix, name, this.settings, false)
  }

  async addJob(job: JobJson, id: string, options?: ParentKeyOpts): Promise<string> {
    const added = newJob(job, id, options?.addToWaitingChildren)
    return this.access.run((queue: Queue): string => addOrThrow(queue, added, job.parentKey))
  }

  /** All or none. */
  async addJobs(entries: BulkEntry[], onAdded?: (index: number, id: string) => void): Promise<string[]> {
    const jobs = entries.map(({ job, jobId, parentKeyOpts }: BulkEntry): NewJob =>
      newJob(job, jobId, parentKeyOpts?.addToWaitingChildren),
    )
    const ids = await this.access.run((queue: Queue): string[] =>
      jobs.map((added: NewJob, index: number): string =>
        addOrThrow(queue, added, entries[index].job.parentKey),
      ),
    )
    if (onAdded !== undefined) ids.forEach((id: string, index: number): void => onAdded(index, id))
    return ids
  }

  async addFlow(entries: FlowEntry[]): Promise<[null, string | number][]> {
    const nodes = entries.map(
      ({ prefix, queueName, jobData, jobId, parentKeyOpts }: FlowEntry): [string, NewJob] => [
        `${prefix}:${queueName}`,
        newJob(jobData, jobId, parentKeyOpts.addToWaitingChildren),
      ],
    )
    const results = await this.access.run(({ work }: Queue): (string | number)[] => addFlow(work, nodes))
    return results.map((result: string | number): [null, string | number] => [null, result])
  }

  addJobScheduler(
    schedulerId: string,
    at: number,
    data: string,
    template: JobsOptions,
    repeat: RepeatableOptions,
    options: JobsOptions,
  ): Promise<[string, number]> {
    const templateJson = JSON.stringify(template)
    return this.access.run((queue: Queue): [string, number] =>
      upsertScheduler(queue, { schedulerId, at, data, options }, repeat, templateJson),
    )
  }

  updateJobSchedulerNextMillis(
    schedulerId: string,
    at: number,
    data: string,
    options: JobsOptions,
    askerId?: string,
  ): Promise<string | null> {
    return this.access.run((queue: Queue): string | null =>
      advanceScheduler(queue, { schedulerId, at, data, options }, askerId),
    )
  }

  /** 0 means that it was there. */
  removeJobScheduler(id: string): Promise<number> {
    return this.access.run((queue: Queue): number => Number(!removeScheduler(queue, id)), true)
  }

  async updateData({ id }: MinimalJob, data: unknown): Promise<void> {
    const json = JSON.stringify(data) ?? '{}'
    await this.access.run((queue: Queue): void =>
      queue.setData(existingJob(queue, id as string, 'updateData'), json),
    )
  }

  async updateProgress(id: string, progress: JobProgress): Promise<void> {
    const json = JSON.stringify(progress) ?? '0'
    await this.access.run((queue: Queue): void => {
      const job = existingJob(queue, id, 'updateProgress')
      job.fields.progress = json
      queue.save(job)
      queue.emit('progress', 'jobId', job.id, 'data', json)
    })
  }

  addLog(id: string, row: string, most?: number): Promise<number> {
    return this.access.run((queue: Queue): number => addLog(queue, id, row, most))
  }

  clearLogs(id: string, most: number = 0): Promise<void> {
    return this.access.run((queue: Queue): void => keepLogs(queue, queue.job(id), most), true)
  }

  changeDelay(id: string, delayMs: number): Promise<void> {
    return this.access.run((queue: Queue): void => changeDelay(queue, id, delayMs))
  }

  changePriority(id: string, priority: number = 0, isLifo: boolean = false): Promise<void> {
    return this.access.run((queue: Queue): void => changePriority(queue, id, priority, isLifo))
  }

  promote(id: string): Promise<void> {
    return this.access.run((queue: Queue): void =>
      promote(queue, jobIn('delayed', existingJob(queue, id, 'promote'), 'promote')),
    )
  }

  retryFinishedJob({ id, opts }: MinimalJob, outcome: Outcome, options: RetryOptions = {}): Promise<void> {
    return this.access.run((queue: Queue): void => {
      const job = jobIn(outcome, existingJob(queue, id as string, 'reprocessJob'), 'reprocessJob')
      retryFinished(queue, job, opts.lifo ?? false, options)
    })
  }

  async remove(id: string, withChildren: boolean): Promise<number> {
    return Number(await this.client.inSteps(remove(this.access, `${id}`, withChildren)))
  }

  removeUnprocessedChildren(id: string): Promise<void> {
    return this.client.inSteps(removeUnprocessedChildren(this.access, id))
  }

  removeChildDependency(id: string, parentKey: string): Promise<boolean> {
    return this.access.run((queue: Queue): boolean => removeChildDependency(queue, id, parentKey))
  }

  removeDeduplicationKey(deduplicationId: string, id: string): Promise<number> {
    return this.access.run((queue: Queue): number => Number(dropClaim(queue, deduplicationId, id)), true)
  }

  deleteDeduplicationKey(deduplicationId: string): Promise<number> {
    return this.access.run((queue: Queue): number => Number(dropClaim(queue, deduplicationId)), true)
  }

  retryFinishedJobs(
    outcome: Outcome = 'failed',
    most: number = Infinity,
    until: number = Date.now(),
  ): Promise<number> {
    return this.access.run((queue: Queue): number => Number(retrySome(queue, outcome, most, until)))
  }

  promoteJobs(most: number = Infinity): Promise<number> {
    return this.access.run((queue: Queue): number => Number(promoteSome(queue, most)))
  }

  /** It works on a full disk, since obliterating starts with it. */
  pause(isPaused: boolean): Promise<void> {
    return this.access.run((queue: Queue): void => {
      if (isPaused) queue.edit().meta.paused = '1'
      else delete queue.edit().meta.paused
      queue.signal()
      queue.emit(isPaused ? 'paused' : 'resumed')
    }, true)
  }

  drain(withDelayed: boolean): Promise<void> {
    return this.client.inSteps(drain(this.access, withDelayed))
  }

  cleanJobsByState(state: string, until: number, most: number = 0): Promise<string[]> {
    return this.client.inSteps(clean(this.access, stateOf(state), until, most || Infinity))
  }

  obliterate({ force, count }: { force: boolean; count: number }): Promise<number> {
    return this.access.run((queue: Queue): number => Number(obliterateSome(queue, force, count)), true)
  }

  /** A job and its place in an index are written together, so none is ever orphaned. */
  async removeOrphanedJobs(): Promise<number> {
    return 0
  }

  /** Only older versions of BullMQ, on Redis, had that key. */
  async removeDeprecatedPriorityKey(): Promise<number> {
    return 0
  }

  /** Returns how many of the fields are new. */
  setQueueMeta(values: Record<string, string | number>): Promise<number> {
    return this.access.run((queue: Queue): number => {
      const count = Object.keys(queue.header.meta).length
      for (const [name, value] of Object.entries(values)) {
        if (queue.header.meta[name] === `${value}`) continue
        queue.edit().meta[name] = `${value}`
        queue.signal()
      }
      return Object.keys(queue.header.meta).length - count
    })
  }

  removeQueueMetaFields(names: string[]): Promise<number> {
    return this.access.run((queue: Queue): number => {
      const { meta } = queue.edit()
      queue.signal()
      return names.filter((name: string): boolean => Object.hasOwn(meta, name) && delete meta[name]).length
    })
  }

  setRateLimit(durationMs: number): Promise<void> {
    return this.access.run((queue: Queue): void => setRateLimit(queue, durationMs))
  }

  removeRateLimitKey(): Promise<number> {
    return this.access.run(removeRateLimit)
  }

  trimEvents(most: number): Promise<number> {
    return this.client.inSteps(trimAllEvents(this.access, most))
  }

  publishEvent(fields: Record<string, string | number>, most: number): Promise<string> {
    return this.access.run((queue: Queue): string => publishEvent(queue, fields, most))
  }
}

function addOrThrow(queue: Queue, added: NewJob, parentKey: string | undefined): string {
  const result = addJob(queue, added)
  if (typeof result === 'number') throw parentRefusal(result, parentKey, 'addJob')
  return result
}
