// How a backend reaches its queue: one step at a time, or page by page.

import type { WorkerOptions } from 'bullmq'

import type { Client } from './client'
import { type Entry, type Queue, type Range, STEP } from './queue'
import type { Work } from './work'

/** The options of the Worker, Queue or other object that the backend serves. */
export type Settings = Partial<Omit<WorkerOptions, 'connection'>>
/** A section of keys, and how many it has. */
export type Section = [section: string, count: number]

export class QueueAccess {
  readonly client: Client
  /** With its prefix. */
  readonly name: string

  constructor(client: Client, name: string) {
    this.client = client
    this.name = name
  }

  /** The step may run more than once, so it changes nothing but the queue. One that `deletes` goes on when the disk is full. */
  run<T>(step: (queue: Queue) => T, deletes: boolean = false): Promise<T> {
    return this.client.run((work: Work): T => step(work.queue(this.name)), deletes)
  }

  /** Yields what the step gives for each page. The step may cut its page short. */
  async *pages<T>(
    section: string,
    range: Omit<Range, 'limit'>,
    step: (queue: Queue, page: Entry[]) => T,
    deletes: boolean = false,
  ): AsyncGenerator<T> {
    for (let rest: Range | undefined = { ...range, limit: STEP }; rest !== undefined;) {
      const asked: Range = rest
      const [next, result]: [Range | undefined, T] = await this.run(
        (queue: Queue): [Range | undefined, T] => {
          const page = queue.scan(section, asked)
          const [count, given] = [page.length, step(queue, page)]
          return [count < STEP && page.length === count ? undefined : rangeAfter(asked, page), given]
        },
        deletes,
      )
      rest = next
      yield result
    }
  }

  /** The entries from one index to another. It reads from the nearer end, and the first page at the same instant as the count. */
  async slice(
    find: (queue: Queue) => Section,
    start: number,
    end: number,
    reverse: boolean,
  ): Promise<Entry[]> {
    const { section, range, skipped, wanted, first } = await this.run((queue: Queue): Slicing => {
      const [name, total] = find(queue)
      const [from, count] = spanOf(start, end, total)
      const behind = total - from - count
      const asked = {
        reverse: reverse !== behind < from,
        limit: Math.min(Math.min(from, behind) + count, STEP),
      }
      return {
        section: name,
        range: asked,
        skipped: Math.min(from, behind),
        wanted: count,
        first: count > 0 ? queue.scan(name, asked) : [],
      }
    })
    const entries = first.slice(skipped)
    let seen = first.length
    if (seen === STEP && entries.length < wanted) {
      for await (const page of this.pages(section, rangeAfter(range, first), asRead)) {
        entries.push(...page.slice(Math.max(skipped - seen, 0)))
        if ((seen += page.length) >= skipped + wanted) break
      }
    }
    entries.splice(wanted)
    return range.reverse === reverse ? entries : entries.toReversed()
  }
}

interface Slicing {
  section: string
  range: Range
  skipped: number
  wanted: number
  first: Entry[]
}

export function asRead(_: Queue, page: Entry[]): Entry[] {
  return page
}

/** The first index and the count. Both bounds are included, and a negative one counts from the end, as in Redis. */
export function spanOf(start: number, end: number, total: number): [number, number] {
  const from = Math.max(start < 0 ? total + Number(start) : Number(start), 0)
  return [from, Math.max(Math.min(end < 0 ? total + Number(end) : Number(end), total - 1) - from + 1, 0) || 0]
}

function rangeAfter(range: Range, page: Entry[]): Range {
  return { ...range, [range.reverse ? 'before' : 'after']: page[page.length - 1][0] }
}
