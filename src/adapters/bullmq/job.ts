// A job's record.

import type { ParentKeys } from 'bullmq'

import type { Fate, State } from './layout'

export interface JobFields {
  serial: number
  state: State
  place: string
  name: string
  timestamp: number
  delay?: number
  priority?: number
  /** As JSON. */
  progress?: string
  returnvalue?: string
  attemptsMade?: number
  attemptsStarted?: number
  stalledCounter?: number
  processedOn?: number
  finishedOn?: number
  processedBy?: string
  failedReason?: string
  stacktrace?: string
  deferredFailure?: string
  telemetry?: string
  parent?: ParentKeys
  repeatJobKey?: string
  deduplicationId?: string
  /** Its holder is a member of the tree, or empty. */
  lock?: [token: string, endsAt: number, holder: string]
  children?: Partial<Record<Fate, number>>
  /** The number of its first row, and the one after its last. */
  logs?: [first: number, end: number]
  hasDataApart?: true
  /** Whether a duplicate came while it was active, and is to be added once it has finished. */
  hasNext?: true
}

/** It is stored as three lines: its fields, its options and its data. The last two stay JSON until BullMQ wants them. */
export interface Job {
  id: string
  fields: JobFields
  options: string
  data: string
}

/** Their order is part of the layout. The usual ones come first, since the absent ones at the end are left out. */
export function encodeJob({ fields: it, options, data }: Job): string {
  const row = [
    it.serial,
    it.state,
    it.place,
    it.name,
    it.timestamp,
    it.attemptsStarted,
    it.processedOn,
    it.lock,
    it.attemptsMade,
    it.finishedOn,
    it.returnvalue,
    it.delay,
    it.priority,
    it.processedBy,
    it.progress,
    it.failedReason,
    it.stacktrace,
    it.stalledCounter,
    it.deferredFailure,
    it.telemetry,
    it.parent,
    it.repeatJobKey,
    it.deduplicationId,
    it.children,
    it.logs,
    it.hasDataApart,
    it.hasNext,
  ]
  while (row[row.length - 1] === undefined) row.pop()
  return `${JSON.stringify(row)}\n${options}\n${data}`
}

export function decodeJob(id: string, text: string): Job {
  const optionsAt = text.indexOf('\n') + 1
  const dataAt = text.indexOf('\n', optionsAt) + 1
  const fields = fieldsOf(JSON.parse(text.slice(0, optionsAt)) as unknown[])
  return { id, fields, options: text.slice(optionsAt, dataAt - 1), data: text.slice(dataAt) }
}

/** Every field is set, so that all jobs have one shape. */
export function fieldsOf(row: unknown[]): JobFields {
  let at = 0
  const next = <T>(): T => (row[at++] ?? undefined) as T
  return {
    serial: next(),
    state: next(),
    place: next(),
    name: next(),
    timestamp: next(),
    attemptsStarted: next(),
    processedOn: next(),
    lock: next(),
    attemptsMade: next(),
    finishedOn: next(),
    returnvalue: next(),
    delay: next(),
    priority: next(),
    processedBy: next(),
    progress: next(),
    failedReason: next(),
    stacktrace: next(),
    stalledCounter: next(),
    deferredFailure: next(),
    telemetry: next(),
    parent: next(),
    repeatJobKey: next(),
    deduplicationId: next(),
    children: next(),
    logs: next(),
    hasDataApart: next(),
    hasNext: next(),
  }
}
