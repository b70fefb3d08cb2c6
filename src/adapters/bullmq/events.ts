// A queue's events. Those of one transaction share a key, which is the id of the last, and then their number.

import type { EntryRaw } from 'bullmq'

import type { PathTree } from '../../tree/path-tree'
import { EVENTS, NUMBER_LENGTH, numberAt, realNow, sortable } from './layout'
import type { Queue } from './queue'

/** Its name, and then the names and values of its fields. */
export type Event = [name: string, ...fields: string[]]

const BLOCK_EVENTS = 100
const USUAL_MOST_EVENTS = 10_000
/** Old events go so many at a time, as in Redis. */
const SLACK = 100
const MOST_BLOCKS_READ = 200

export function appendEvents(queue: Queue, events: Event[]): void {
  for (let at = 0; at < events.length; at += BLOCK_EVENTS)
    appendBlock(queue, events.slice(at, at + BLOCK_EVENTS))
  const most = Number(queue.header.meta['opts.maxLenEvents'] ?? USUAL_MOST_EVENTS)
  if (queue.count('events') >= most + SLACK) trimEvents(queue, most, SLACK + events.length)
}

export function publishEvent(queue: Queue, fields: Record<string, string | number>, most: number): string {
  const { event, ...others } = fields
  queue.emit(`${event}`, ...Object.entries(others).flat().map(String))
  queue.flushEvents()
  if (queue.count('events') >= most + SLACK) trimEvents(queue, most, 2 * SLACK)
  return lastEventId(queue)
}

export function lastEventId(queue: Queue): string {
  queue.flushEvents()
  return queue.header.lastEvent.join('-')
}

/** Keeps at least `most`. Returns how many it has deleted. */
export function trimEvents(queue: Queue, most: number, mostBlocks: number): number {
  const [range, doomed] = [{ prefix: queue.root + EVENTS, limit: mostBlocks }, [] as string[]]
  let total = 0
  for (const key of queue.work.transaction.keys(range)) {
    const count = Number(key.slice(range.prefix.length + 2 * NUMBER_LENGTH))
    if (queue.count('events') - total - count < most) break
    doomed.push(key.slice(queue.root.length))
    total += count
  }
  // Only now, since a write would make the scan start again.
  for (const key of doomed) queue.delete(key)
  queue.addToCount('events', -total)
  return total
}

/** It needs no transaction, since a block never changes. */
export function eventsAfter(tree: PathTree<string>, root: string, id: string): EntryRaw[] {
  const [prefix, [ms, index = 0], entries] = [root + EVENTS, id.split('-').map(Number), [] as EntryRaw[]]
  for (const [key, block] of tree.entries({
    prefix,
    gte: prefix + sortable(ms) + sortable(index + 1),
    limit: MOST_BLOCKS_READ,
  })) {
    const [blockMs, events] = [numberAt(key, prefix.length), JSON.parse(block) as Event[]]
    let own = numberAt(key, prefix.length + NUMBER_LENGTH) - events.length
    for (const event of events)
      if (++own > index || blockMs > ms) entries.push([`${blockMs}-${own}`, ['event', ...event]])
    if (entries.length >= 10 * BLOCK_EVENTS) break
  }
  return entries
}

function appendBlock(queue: Queue, events: Event[]): void {
  const [lastMs, lastIndex] = queue.header.lastEvent
  const ms = Math.max(realNow(), lastMs)
  const index = (ms === lastMs ? lastIndex : -1) + events.length
  queue.edit().lastEvent = [ms, index]
  queue.addToCount('events', events.length)
  queue.put(EVENTS + sortable(ms) + sortable(index) + events.length, JSON.stringify(events))
}
