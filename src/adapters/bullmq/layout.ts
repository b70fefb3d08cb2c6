// The keys of a queue in the tree, and what they hold. docs/formats.md lists them.

export const VERSION_KEY = 'bullmq'
export const VERSION = '1'
export const QUEUES = 'q/'
export const CLIENTS = 'c/'

export const STATES = [
  'waiting',
  'prioritized',
  'delayed',
  'active',
  'completed',
  'failed',
  'waiting-children',
] as const
export type State = (typeof STATES)[number]
export type Outcome = 'completed' | 'failed'
/** What has become of a job's child. */
export type Fate = 'unprocessed' | 'processed' | 'ignored' | 'failed'

/** Each job is in the index of its state, under its place, with its id as the value. */
export const INDEX: Record<State, string> = {
  waiting: 'w/',
  prioritized: 'p/',
  delayed: 't/',
  active: 'a/',
  completed: 'c/',
  failed: 'f/',
  'waiting-children': 'k/',
}
export const HEADER = 'h'
/** Rewritten whenever a waiting worker should look again. */
export const SIGNAL = 's'
export const JOBS = 'j/'
/** Under a job's serial number: its logs, its children, and its data if that is large. */
export const BELONGINGS = 'b/'
export const PRIORITY_COUNTS = 'n/'
export const EVENTS = 'e/'
export const METRICS = 'm/'
export const DEDUPLICATIONS = 'd/'
export const DEDUPLICATIONS_BY_END = 'z/'
export const SCHEDULERS = 'r/'
export const SCHEDULERS_BY_TIME = 'u/'

export interface Header {
  /** The last id that was given to a job. */
  lastId: number
  /** The last number that was given to a job or a place. */
  serial: number
  counts: Partial<Record<State | 'schedulers' | 'events', number>>
  /** BullMQ's own fields. */
  meta: Record<string, string>
  lastEvent: [ms: number, index: number]
  /** No waiting job has this place or an earlier one, so a take need not look among the deleted. */
  waitingAfter?: string
  /** How many active jobs each process holds. */
  holders?: Record<string, number>
  limiter?: { count: number; endsAt: number }
  metrics?: Partial<Record<Outcome, Metric>>
  /** The belongings of removed jobs that are yet to be deleted. */
  trash?: string[]
}

/** Its points have the numbers from `first` to before `end`, and those that are 0 have no key. */
export interface Metric {
  count: number
  prevTS: number
  prevCount: number
  first: number
  end: number
}

const MIDDLE = 5e15
const FARTHEST = 4e15
export const NUMBER_LENGTH = 16

/** Fake timers in a program's tests move Date.now, but must not end its locks. */
export const realNow: () => number = Date.now

/** A queue's name has no slash once it is escaped, so no queue's keys start with another's root. */
export function rootOf(qualifiedName: string): string {
  return `${QUEUES}${qualifiedName.toWellFormed().replaceAll('%', '%25').replaceAll('/', '%2F')}/`
}

/** Such texts sort as their numbers do. */
export function sortable(number: number): string {
  return `${MIDDLE + Math.max(-FARTHEST, Math.min(Math.ceil(number) || 0, FARTHEST))}`
}

export function numberAt(text: string, at: number = 0): number {
  return Number(text.slice(at, at + NUMBER_LENGTH)) - MIDDLE
}

export function newHeader(): Header {
  return { lastId: 0, serial: 0, counts: {}, meta: {}, lastEvent: [0, 0] }
}
