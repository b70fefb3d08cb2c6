// A job as BullMQ gives it to be added, and as it wants it back.

import type { DeduplicationOptions, JobJson, JobsOptions, ParentKeys } from 'bullmq'

import { keyOfParent } from './children'
import type { Job } from './job'
import type { Queue } from './queue'

/** Taken during the call, so that the caller may change its objects afterwards. */
export interface NewJob {
  /** Undefined for the next number. */
  id: string | undefined
  name: string
  data: string
  options: string
  timestamp: number
  delay: number
  priority: number
  isLifo: boolean
  hasChildren?: boolean | undefined
  parent?: ParentKeys | undefined
  repeatJobKey?: string | undefined
  deduplication?: DeduplicationOptions | undefined
}

type Given = Pick<JobJson, 'name' | 'data' | 'opts' | 'timestamp' | 'parent' | 'repeatJobKey'>

export function newJob(
  { name, data, opts, timestamp, parent, repeatJobKey }: Given,
  id: string | undefined,
  hasChildren?: boolean,
): NewJob {
  return {
    id: id ? `${id}`.toWellFormed() : undefined,
    name: `${name}`,
    data: data ?? '{}',
    options: JSON.stringify(opts),
    timestamp: Number(timestamp),
    delay: Number(opts.delay) || 0,
    priority: Number(opts.priority) || 0,
    isLifo: Boolean(opts.lifo),
    hasChildren,
    parent,
    repeatJobKey,
    deduplication: opts.deduplication && { ...opts.deduplication },
  }
}

export function optionsOf({ options, fields: { telemetry } }: Job): JobsOptions {
  const parsed = JSON.parse(options) as JobsOptions
  return telemetry === undefined
    ? parsed
    : { ...parsed, telemetry: { ...parsed.telemetry, metadata: telemetry } }
}

export function toJson(queue: Queue, job: Job): JobJson {
  const { fields } = job
  return {
    id: job.id,
    name: fields.name,
    data: queue.dataOf(job),
    opts: optionsOf(job),
    progress: fields.progress === undefined ? 0 : JSON.parse(fields.progress),
    delay: fields.delay ?? 0,
    priority: fields.priority ?? 0,
    timestamp: fields.timestamp,
    attemptsStarted: fields.attemptsStarted ?? 0,
    attemptsMade: fields.attemptsMade ?? 0,
    stalledCounter: fields.stalledCounter ?? 0,
    processedOn: fields.processedOn,
    finishedOn: fields.finishedOn,
    processedBy: fields.processedBy,
    returnvalue: fields.returnvalue as string,
    failedReason: fields.failedReason as string,
    stacktrace: fields.stacktrace,
    deferredFailure: fields.deferredFailure,
    parent: fields.parent && { ...fields.parent },
    parentKey: fields.parent && keyOfParent(fields.parent),
    repeatJobKey: fields.repeatJobKey,
    deduplicationId: fields.deduplicationId,
  }
}
