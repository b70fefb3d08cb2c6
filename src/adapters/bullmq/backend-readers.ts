// The part of BullMQ's interface that only reads.

import type { DependenciesOpts, IQueueBackend, JobJson, JobState, JobType, StreamReadRaw } from 'bullmq'

import { BackendBase } from './backend-base'
import { claimantOf } from './deduplication'
import { lastEventId } from './events'
import {
  childrenOf,
  countDueBefore,
  countOf,
  countWithPriority,
  dependenciesOf,
  idsOf,
  paginate,
  schedulersOf,
  stateOf,
  valuesOf,
} from './getters'
import { toJson } from './job-json'
import { type Fate, type Outcome, SCHEDULERS } from './layout'
import { readLogs } from './logs'
import { readMetric } from './metrics'
import type { Queue } from './queue'
import { fieldsOfScheduler } from './schedulers'
import { isMaxed, rateLimitMs, windowMs } from './taking'

type Answer<Name extends 'getDependencies' | 'paginate'> = ReturnType<IQueueBackend[Name]>

export abstract class BackendReaders extends BackendBase {
  /** Where a reader of new events has begun. */
  #latestEventId: Promise<string> | undefined

  /** QueueEvents calls this as it starts, so it gets every event of a later call. */
  async setName(name: string): Promise<void> {
    await Promise.all([this.#markLatestEvent(), this.client.setName(name)])
  }

  async readEvents(id: string, timeoutMs: number): Promise<StreamReadRaw> {
    const after = id === '$' ? await (this.#latestEventId ?? this.#markLatestEvent()) : id
    const entries = await this.waiter.forEvents(after, timeoutMs || Infinity)
    return entries === undefined ? null : [[this.toKey('events'), entries]]
  }

  getState(id: string): Promise<JobState | 'unknown'> {
    return this.access.run((queue: Queue): JobState | 'unknown' => queue.job(id)?.fields.state ?? 'unknown')
  }

  isJobInState(state: string, id: string): Promise<boolean> {
    return this.access.run(
      (queue: Queue): boolean => queue.job(id)?.fields.state === (stateOf(state) ?? state),
    )
  }

  /** 0 for an unfinished job, 1 for a completed one, 2 for a failed one, and -1 for none. */
  isFinished(id: string, withValue?: boolean): Promise<number | [number, string]> {
    return this.access.run((queue: Queue): number | [number, string] => {
      const fields = queue.job(id)?.fields
      const status = fields === undefined ? -1 : ['completed', 'failed'].indexOf(fields.state) + 1
      const value = [
        `Missing key for job ${this.toKey(id)}. isFinished`,
        '',
        fields?.returnvalue,
        fields?.failedReason,
      ][status + 1]
      return withValue ? [status, value ?? ''] : status
    })
  }

  isMaxed(): Promise<boolean> {
    return this.access.run((queue: Queue): boolean => isMaxed(queue.header))
  }

  getJobData(id: string): Promise<JobJson | undefined> {
    return this.access.run((queue: Queue): JobJson | undefined => {
      const job = queue.job(`${id}`)
      return job && toJson(queue, job)
    })
  }

  getDeduplicationJobId(deduplicationId: string): Promise<string | null> {
    return this.access.run((queue: Queue): string | null => claimantOf(queue, deduplicationId))
  }

  getJobLogs(
    id: string,
    start: number,
    end: number,
    isAscending: boolean,
  ): Promise<{ logs: string[]; count: number }> {
    return this.client.inSteps(readLogs(this.access, id, start, end, isAscending))
  }

  /** With no limit to judge by, it is -2 outside a window, as in Redis. */
  getRateLimitTtl(mostJobs?: number): Promise<number> {
    return this.access.run((queue: Queue): number => {
      const most = mostJobs || Number(queue.header.meta.max)
      return most > 0 ? rateLimitMs(queue, most) : windowMs(queue) || -2
    })
  }

  getCounts(types: JobType[], dueBefore?: number): Promise<number[]> {
    if (dueBefore === undefined)
      return this.access.run((queue: Queue): number[] =>
        types.map((type: string): number => countOf(queue, type)),
      )
    const count = (type: string): Promise<number> =>
      type === 'delayed'
        ? countDueBefore(this.access, dueBefore)
        : this.access.run((queue: Queue): number => countOf(queue, type))
    return Promise.all(types.map(count))
  }

  getCountsPerPriority(priorities: number[]): Promise<number[]> {
    return this.access.run((queue: Queue): number[] =>
      priorities.map((priority: number): number => countWithPriority(queue, priority)),
    )
  }

  getRanges(
    types: JobType[],
    start: number = 0,
    end: number = 1,
    isAscending: boolean = false,
  ): Promise<[string][]> {
    return Promise.all(
      types.map((type: string): Promise<string[]> => idsOf(this.access, type, start, end, isAscending)),
    ) as Promise<[string][]>
  }

  getDependencyCounts(id: string, fates: string[]): Promise<number[]> {
    return this.access.run((queue: Queue): number[] =>
      fates.map((fate: string): number => queue.job(id)?.fields.children?.[fate as Fate] ?? 0),
    )
  }

  getDependencies(id: string, options: DependenciesOpts): Answer<'getDependencies'> {
    return dependenciesOf(this.access, id, options)
  }

  async getProcessedChildrenValues(id: string): Promise<Record<string, string>> {
    return valuesOf(await childrenOf(this.access, id, 'processed'))
  }

  async getIgnoredChildrenFailures(id: string): Promise<Record<string, string>> {
    return valuesOf(await childrenOf(this.access, id, 'ignored'))
  }

  paginate(key: string, options: { start: number; end: number; fetchJobs?: boolean }): Answer<'paginate'> {
    return paginate(this.access, key, options.start, options.end, options.fetchJobs ?? false)
  }

  getMetrics(outcome: Outcome, start: number = 0, end: number = -1): Promise<[string[], string[], number]> {
    return this.client.inSteps(readMetric(this.access, outcome, start, end))
  }

  getQueueMeta(): Promise<Record<string, string>> {
    return this.access.run((queue: Queue): Record<string, string> => ({ ...queue.header.meta }))
  }

  async getQueueMetaFields(names: string[]): Promise<(string | null)[]> {
    const meta = await this.getQueueMeta()
    return names.map((name: string): string | null => (Object.hasOwn(meta, name) ? meta[name] : null))
  }

  async getQueueMetaField(name: string): Promise<string | null> {
    return (await this.getQueueMetaFields([name]))[0]
  }

  async hasQueueMetaField(name: string): Promise<boolean> {
    return (await this.getQueueMetaField(name)) !== null
  }

  getJobSchedulerData(id: string): Promise<Record<string, string>> {
    return this.access.run((queue: Queue): Record<string, string> => fieldsOfScheduler(queue, id))
  }

  async getJobScheduler(id: string): Promise<[string[] | null, string | null]> {
    const fields = await this.getJobSchedulerData(id)
    return fields.next === undefined ? [null, null] : [Object.entries(fields).flat(), fields.next]
  }

  isJobScheduler(id: string): Promise<boolean> {
    return this.access.run((queue: Queue): boolean => queue.get(SCHEDULERS + id) !== undefined)
  }

  getJobSchedulersRange(start: number, end: number, isAscending: boolean): Promise<string[]> {
    return schedulersOf(this.access, start, end, isAscending)
  }

  getJobSchedulersCount(): Promise<number> {
    return this.access.run((queue: Queue): number => queue.count('schedulers'))
  }

  #markLatestEvent(): Promise<string> {
    const marked = (this.#latestEventId = this.access.run(lastEventId))
    marked.catch((): void => (this.#latestEventId = undefined))
    return marked
  }
}
