// One queue within one transaction: its header, its jobs, and the index of each state.

import { BytekeelError } from '../../runtime/errors'
import type { RangeOptions } from '../../tree/options'
import { appendEvents, type Event } from './events'
import { decodeJob, encodeJob, type Job } from './job'
import {
  BELONGINGS,
  EVENTS,
  HEADER,
  type Header,
  INDEX,
  JOBS,
  newHeader,
  numberAt,
  PRIORITY_COUNTS,
  rootOf,
  SIGNAL,
  sortable,
  type State,
} from './layout'
import type { Work } from './work'

export type Entry = [key: string, value: string]

/** Bounds and keys are relative to the section. */
export interface Range {
  after?: string | undefined
  before?: string | undefined
  reverse?: boolean | undefined
  limit: number
}

/** How many keys or jobs one step of a long call deals with. */
export const STEP = 500
/** A job's record is rewritten at each move, so larger data has a key of its own. */
const LARGEST_INLINE_DATA = 2048

export class Queue {
  readonly work: Work
  /** With its prefix. */
  readonly name: string
  readonly root: string
  #header: Header
  #isEdited = false
  #isSignalled = false
  #puts = 0
  #events: Event[] = []
  /** Undefined for one that is absent. */
  readonly #jobs = new Map<string, Job | undefined>()
  #front: { state: State; entries: Entry[]; next: number; last: string } | undefined
  readonly #unsaved = new Set<Job>()

  constructor(work: Work, name: string) {
    this.work = work
    this.name = name
    this.root = rootOf(name)
    const text = this.get(HEADER)
    this.#header = text === undefined ? newHeader() : (work.recall(name, text) ?? JSON.parse(text))
  }

  get header(): Readonly<Header> {
    return this.#header
  }

  edit(): Header {
    this.work.changes++
    this.#isEdited = true
    return this.#header
  }

  count(what: keyof Header['counts']): number {
    return this.#header.counts[what] ?? 0
  }

  addToCount(what: keyof Header['counts'], amount: number): void {
    this.edit().counts[what] = this.count(what) + amount || undefined
  }

  nextSerial(): number {
    return ++this.edit().serial
  }

  get(key: string): string | undefined {
    const value = this.work.transaction.get(this.root + key.toWellFormed())
    this.work.effort += 1 + ((value?.length ?? 0) >> 10)
    return value
  }

  getJson<T>(key: string): T | undefined {
    const text = this.get(key)
    return text === undefined ? undefined : (JSON.parse(text) as T)
  }

  put(key: string, value: string): void {
    this.work.changes++
    this.work.effort++
    this.#puts++
    this.work.transaction.put(this.root + key.toWellFormed(), value.toWellFormed())
  }

  delete(key: string): boolean {
    this.work.changes++
    this.work.effort++
    return this.work.transaction.delete(this.root + key.toWellFormed())
  }

  scan(section: string, range: Range): Entry[] {
    const prefix = this.root + section
    return Array.from(
      this.work.transaction.entries(this.#within(section, range)),
      ([key, value]: Entry): Entry => [key.slice(prefix.length), value],
    )
  }

  /** Returns how many it has deleted. */
  deleteSome(section: string, range: Range): number {
    const keys = [...this.work.transaction.keys(this.#within(section, range))]
    return keys.filter((key: string): boolean => this.delete(key.slice(this.root.length))).length
  }

  /** The fields come in pairs, after the event's name. */
  emit(...event: Event): void {
    this.edit()
    this.#events.push(event)
  }

  /** Gives the events so far their ids. */
  flushEvents(): void {
    if (this.#events.length === 0) return
    this.work.news.push(this.root + EVENTS)
    appendEvents(this, this.#events.splice(0))
  }

  signal(): void {
    this.edit()
    this.#isSignalled = true
  }

  job(given: string): Job | undefined {
    // A program may give a number, and one job must not be here twice.
    const id = `${given}`.toWellFormed()
    if (!this.#jobs.has(id)) {
      const text = this.get(JOBS + id)
      this.#jobs.set(
        id,
        text === undefined ? undefined : (this.work.recall(this.root + id, text) ?? decodeJob(id, text)),
      )
    }
    return this.#jobs.get(id)
  }

  /** For a state that has jobs. It reads ahead, for the other takes of the transaction. */
  first(state: State): Job {
    if (this.#front?.state !== state) this.#front = { state, entries: [], next: 0, last: '' }
    for (const front = this.#front; ; front.next++) {
      if (front.next === front.entries.length) {
        const after = state === 'waiting' ? this.#header.waitingAfter : undefined
        front.entries = this.scan(INDEX[state], { after, limit: Math.min(this.work.callsLeft, 64) })
        front.last = front.entries[front.entries.length - 1][0]
        front.next = 0
      }
      const [place, id] = front.entries[front.next]
      const job = this.job(id)
      if (job?.fields.state === state && job.fields.place === place) {
        if (state === 'waiting') this.edit().waitingAfter = sortable(numberAt(place) - 1)
        return job
      }
      if (this.get(INDEX[state] + place) !== undefined)
        throw new BytekeelError(
          'ERR_CORRUPT',
          `queue ${this.name} lists job ${id} as ${state}, which it is not`,
        )
    }
  }

  /** For entries of an index. Once the call's effort is spent, it stops, and cuts off the entries that are left. */
  *jobsOf(entries: Entry[]): Generator<Job> {
    for (let index = 0; index < entries.length; index++) {
      const job = this.job(entries[index][1])
      // It may have gone with a child.
      if (job !== undefined) yield job
      if (this.work.isSpent) entries.length = index + 1
    }
  }

  /** Call after any change to the job. */
  save(job: Job): void {
    this.work.changes++
    this.#jobs.set(job.id, job)
    this.#unsaved.add(job)
  }

  belongingsOf({ fields }: Job): string {
    return `${BELONGINGS}${fields.serial}/`
  }

  dataOf(job: Job): string {
    return job.fields.hasDataApart ? (this.get(`${this.belongingsOf(job)}data`) as string) : job.data
  }

  setData(job: Job, data: string): void {
    const isLarge = data.length > LARGEST_INLINE_DATA
    if (isLarge) this.put(`${this.belongingsOf(job)}data`, data)
    else if (job.fields.hasDataApart) this.delete(`${this.belongingsOf(job)}data`)
    job.fields.hasDataApart = isLarge || undefined
    job.data = isLarge ? '' : data
    this.save(job)
  }

  /** For a job that is new, or has left its state. */
  enter(job: Job, state: State, place: string): void {
    job.fields.state = state
    job.fields.place = place
    this.put(INDEX[state] + place, job.id)
    this.#countIn(job, 1)
    this.save(job)
    if (state === 'waiting' && place <= (this.#header.waitingAfter ?? ''))
      this.#header.waitingAfter = undefined
    if (state === this.#front?.state && place < this.#front.last) this.#front = undefined
    // No worker sleeps while a job waits.
    if (state === 'delayed' || ((state === 'waiting' || state === 'prioritized') && this.count(state) === 1))
      this.signal()
  }

  /** It must then enter another state, or be forgotten. */
  leave(job: Job): void {
    this.delete(INDEX[job.fields.state] + job.fields.place)
    this.#countIn(job, -1)
    if (job.fields.state === 'active' && this.#header.meta.concurrency !== undefined) this.signal()
    job.fields.lock = undefined
  }

  /** Makes it wait, by its priority, or behind or ahead of the others that have the same. */
  enqueue(job: Job, isFirst: boolean = false, priority: number = job.fields.priority ?? 0): void {
    const order = sortable(isFirst ? -this.nextSerial() : this.nextSerial())
    if (priority > 0) this.enter(job, 'prioritized', sortable(priority) + order)
    else this.enter(job, 'waiting', order)
  }

  delay(job: Job, until: number): void {
    this.enter(job, 'delayed', sortable(until) + sortable(this.nextSerial()))
    this.emit('delayed', 'jobId', job.id, 'delay', `${until}`)
  }

  /** Deletes a job that has left its state. */
  forget(job: Job): void {
    const { children, logs, hasDataApart, hasNext } = job.fields
    this.delete(JOBS + job.id)
    this.#jobs.set(job.id, undefined)
    this.#unsaved.delete(job)
    if (
      (children || logs || hasDataApart || hasNext) &&
      this.deleteSome(this.belongingsOf(job), { limit: STEP }) === STEP
    )
      (this.edit().trash ??= []).push(this.belongingsOf(job))
  }

  /** For a queue whose other keys are all deleted. */
  erase(): void {
    this.delete(HEADER)
    this.#header = newHeader()
    this.#events = []
    this.#isEdited = this.#isSignalled = false
  }

  finish(): void {
    for (const job of this.#unsaved) {
      const text = encodeJob(job)
      this.put(JOBS + job.id, text)
      if (job.fields.state === 'active') this.work.remember(this.root + job.id, text, job)
    }
    if (!this.#isEdited && !(this.#puts > 0 && this.#header.trash?.length)) return
    this.#emptyTrash()
    this.flushEvents()
    if (this.#isSignalled) {
      this.put(SIGNAL, '')
      this.work.news.push(this.root + SIGNAL)
    }
    const text = JSON.stringify(this.#header)
    this.put(HEADER, text)
    this.work.remember(this.name, text, this.#header)
  }

  #within(section: string, { after, before, reverse, limit }: Range): RangeOptions {
    const prefix = this.root + section
    return { prefix, gt: after && prefix + after, lt: before && prefix + before, reverse, limit }
  }

  /** Faster than it can fill. */
  #emptyTrash(): void {
    const { trash = [] } = this.#header
    for (let limit = STEP + this.#puts; trash.length > 0 && limit > 0;) {
      limit -= this.deleteSome(trash[0], { limit })
      if (limit > 0) trash.shift()
    }
  }

  #countIn({ fields: { state, place, lock } }: Job, amount: number): void {
    this.addToCount(state, amount)
    if (state === 'prioritized') {
      const key = PRIORITY_COUNTS + place.slice(0, place.length / 2)
      const count = Number(this.get(key) ?? 0) + amount
      if (count > 0) this.put(key, `${count}`)
      else this.delete(key)
    } else if (state === 'active' && lock?.[2]) {
      const holders = (this.#header.holders ??= {})
      if ((holders[lock[2]] = (holders[lock[2]] ?? 0) + amount) === 0) delete holders[lock[2]]
    }
  }
}
