// `ls`, and arenas in `inspect NAME`. Looking takes no lock, so it keeps no arena alive.

import type {
  ArenaSurvey,
  ChunkInfo,
  HeldMessage,
  Listing,
  SurveyedChannel,
  SurveyedTopic,
} from '../../generated/binding'
import { native } from '../runtime/native'
import { listCaches } from './caches'
import { columns, countOf, type Output, type Report, sizeOf } from './output'
import { type State, withState } from './regions'

interface Arena extends Listing, Partial<ArenaSurvey> {
  state: State
}

const MOST_HELD_SHOWN = 10

export function list(output: Output): Report {
  const arenas = native.listArenas().flatMap(survey)
  const rowOf = ({ name, state, bytes, chunks = [] }: Arena): string[] => [
    name,
    state,
    sizeOf(bytes),
    `${chunks.length}`,
    fillOf(output, chunks),
  ]
  const caches = listCaches(output)
  const table =
    arenas.length > 0 ? columns([['NAME', 'STATE', 'SIZE', 'CHUNKS', 'FILL'], ...arenas.map(rowOf)]) : []
  const lines = [...table, ...(table.length > 0 && caches.lines.length > 0 ? [''] : []), ...caches.lines]
  return { json: [...arenas, ...caches.json], lines: lines.length > 0 ? lines : ['No arenas or caches.'] }
}

export function inspectArena(output: Output, name: string): Report | undefined {
  const [arena] = native
    .listArenas()
    .filter((listing: Listing): boolean => listing.name === name)
    .flatMap(survey)
  if (arena === undefined) return undefined
  const { state, bytes, settings, expired = 0, chunks = [], channels = [], topics = [] } = arena
  const facts = Object.entries({
    arena: name,
    state,
    size: sizeOf(bytes),
    ...(settings && {
      chunkSize: sizeOf(settings.chunkSize),
      maxChunks: settings.maxChunks,
      ttlMs: settings.ttlMs,
      expired: countOf(expired, 'blob'),
    }),
  })
  const rowOf = (chunk: ChunkInfo): string[] => [
    `${chunk.id}`,
    chunk.state,
    fillOf(output, [chunk]),
    `${sizeOf(chunk.used)} of ${sizeOf(chunk.capacity)}`,
    `${chunk.entries}`,
    `${chunk.acknowledged}`,
  ]
  const table = columns([['CHUNK', 'STATE', 'FILL', 'USED', 'BLOBS', 'RELEASED'], ...chunks.map(rowOf)])
  return {
    json: { kind: 'arena', ...arena },
    lines: [
      ...columns(facts.map((fact: unknown[]): string[] => fact.map(String))),
      ...(channels.length > 0 ? ['', ...channelTable(channels)] : []),
      ...heldTable(channels),
      ...(topics.length > 0 ? ['', ...topicTable(topics)] : []),
      ...(chunks.length > 0 ? ['', ...table] : []),
    ],
  }
}

function channelTable(channels: SurveyedChannel[]): string[] {
  const rowOf = ({ name, stats }: SurveyedChannel): string[] => {
    const { queued, inFlight, senders, receivers, redelivered, dead, expired } = stats
    return [escaped(name), ...[queued, inFlight, senders, receivers, redelivered, dead, expired].map(String)]
  }
  const heads = ['CHANNEL', 'QUEUED', 'IN FLIGHT', 'SENDERS', 'RECEIVERS', 'REDELIVERED', 'DEAD', 'EXPIRED']
  return columns([heads, ...channels.map(rowOf)])
}

/** The longest held of each channel. The JSON has them all. */
function heldTable(channels: SurveyedChannel[]): string[] {
  const rows = channels.flatMap(({ name, held }: SurveyedChannel): string[][] =>
    held
      .slice(0, MOST_HELD_SHOWN)
      .map(({ pid, heldMs, attempt, bytes }: HeldMessage): string[] => [
        escaped(name),
        `${pid ?? 'unknown'}`,
        heldMs === undefined ? 'unknown' : `${(heldMs / 1000).toFixed(1)} s`,
        `${attempt}`,
        sizeOf(bytes),
      ]),
  )
  return rows.length > 0
    ? ['', ...columns([['HELD IN', 'BY PROCESS', 'FOR', 'ATTEMPT', 'SIZE'], ...rows])]
    : []
}

function topicTable(topics: SurveyedTopic[]): string[] {
  const rowOf = ({ name, stats }: SurveyedTopic): string[] => [
    escaped(name),
    ...[stats.subscribers, stats.published, stats.kept, stats.missed].map(String),
  ]
  return columns([['TOPIC', 'SUBSCRIBERS', 'PUBLISHED', 'KEPT', 'MISSED'], ...topics.map(rowOf)])
}

/** Any process may have chosen the name, and it may hold control characters. */
function escaped(name: string): string {
  return JSON.stringify(name).slice(1, -1)
}

function survey(listing: Listing): Arena[] {
  return withState(listing, native.surveyArena)
}

/** A chunk whose blobs are all released counts as empty, though its `used` is reset only at the next append. */
function fillOf(output: Output, chunks: ChunkInfo[]): string {
  let [used, capacity] = [0, 0]
  for (const chunk of chunks) {
    if (chunk.state === 'sealed' || chunk.entries > chunk.acknowledged) used += chunk.used
    capacity += chunk.capacity
  }
  const share = used / Math.max(capacity, 1)
  return `${output.bar(share)} ${`${Math.round(100 * share)}%`.padStart(4)}`
}
