// The counts of a BullMQ folder's queues, for `inspect`.

import {
  HEADER,
  type Header,
  QUEUES,
  type State,
  STATES,
  VERSION,
  VERSION_KEY,
} from '../adapters/bullmq/layout'
import type { ListItem } from '../tree/options'
import { PathTree } from '../tree/path-tree'
import { printable } from './escape'
import { columns } from './output'

type Counts = { queue: string; paused: boolean } & Record<string, unknown>

/** Undefined for a tree of anything else. */
export function inspectQueues(path: string): { queues: Counts[]; lines: string[] } | undefined {
  using tree = PathTree.openSync(path, { readOnly: true })
  if (`${tree.get(VERSION_KEY)}` !== VERSION) return undefined
  const queues = tree.list(QUEUES, { delimiter: '/' }).flatMap(({ key }: ListItem<string>): Counts[] => {
    const header = JSON.parse(`${tree.get(key + HEADER) ?? null}`) as Header | null
    const counts = Object.fromEntries(
      STATES.map((state: State): unknown[] => [state, header?.counts[state] ?? 0]),
    )
    return header
      ? [
          {
            queue: decodeURIComponent(key.slice(QUEUES.length, -1)),
            ...counts,
            paused: 'paused' in header.meta,
          },
        ]
      : []
  })
  const heads = ['queue', ...STATES, 'paused']
  const rowOf = (counts: Counts): string[] =>
    heads.map((head: string): string => printable(`${counts[head]}`))
  return {
    queues,
    lines: ['', ...columns([heads.map((head: string): string => head.toUpperCase()), ...queues.map(rowOf)])],
  }
}
