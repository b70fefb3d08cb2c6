// `ls`, `inspect NAME` and `gc`. Looking takes no lock, so it keeps no arena alive.

import type { ArenaSurvey, ChunkInfo, Listing, SurveyedChannel } from '../../generated/binding'
import type { BytekeelError } from '../runtime/errors'
import { native } from '../runtime/native'
import { columns, countOf, type Output, type Report, sizeOf } from './output'

interface Arena extends Listing, Partial<ArenaSurvey> {
  state: 'in use' | 'persistent' | 'abandoned' | 'damaged' | 'other version'
}

export function listArenas(output: Output): Report {
  const arenas = native.listArenas().flatMap(survey)
  const rowOf = ({ name, state, bytes, chunks = [] }: Arena): string[] => [
    name,
    state,
    sizeOf(bytes),
    `${chunks.length}`,
    fillOf(output, chunks),
  ]
  return {
    json: arenas,
    lines:
      arenas.length > 0
        ? columns([['NAME', 'STATE', 'SIZE', 'CHUNKS', 'FILL'], ...arenas.map(rowOf)])
        : ['No arenas.'],
  }
}

export function inspectArena(output: Output, name: string): Report | undefined {
  const [arena] = native
    .listArenas()
    .filter((listing: Listing): boolean => listing.name === name)
    .flatMap(survey)
  if (arena === undefined) return undefined
  const { state, bytes, settings, expired = 0, chunks = [], channels = [] } = arena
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
      ...(chunks.length > 0 ? ['', ...table] : []),
    ],
  }
}

/** Removes abandoned arenas. One that cannot be removed does not stop the others. */
export async function collectArenas(
  output: Output,
  prefix: string,
  isDryRun: boolean = false,
): Promise<boolean> {
  const removed: { name: string; bytes: number }[] = []
  const failed: { name: string; message: string }[] = []
  for (const { name, bytes } of native.abandonedArenas()) {
    if (!name.startsWith(prefix)) continue
    try {
      if (isDryRun || native.removeAbandonedArena(name)) removed.push({ name, bytes })
    } catch (error) {
      failed.push({ name, message: (error as Error).message })
    }
  }
  const lines = [
    ...removed.map(
      ({ name, bytes }: { name: string; bytes: number }): string =>
        `${isDryRun ? 'Would remove' : 'Removed'} ${name} (${sizeOf(bytes)})`,
    ),
    ...failed.map(({ message }: { message: string }): string => `Failed: ${message}`),
  ]
  await output.report(
    { [isDryRun ? 'abandoned' : 'removed']: removed, failed },
    lines.length > 0 ? lines : ['No abandoned arenas.'],
  )
  return failed.length === 0
}

function channelTable(channels: SurveyedChannel[]): string[] {
  const rowOf = ({ name, stats }: SurveyedChannel): string[] => {
    const { queued, inFlight, senders, receivers, redelivered, dead, expired } = stats
    // Any process may have chosen the name, and it may hold control characters.
    const shown = JSON.stringify(name).slice(1, -1)
    return [shown, ...[queued, inFlight, senders, receivers, redelivered, dead, expired].map(String)]
  }
  const heads = ['CHANNEL', 'QUEUED', 'IN FLIGHT', 'SENDERS', 'RECEIVERS', 'REDELIVERED', 'DEAD', 'EXPIRED']
  return columns([heads, ...channels.map(rowOf)])
}

/** Returns an empty array if the arena has gone since it was listed. */
function survey(listing: Listing): Arena[] {
  try {
    const found = native.surveyArena(listing.name)
    return [
      {
        ...listing,
        state: listing.inUse ? 'in use' : found.settings.persist ? 'persistent' : 'abandoned',
        ...found,
      },
    ]
  } catch (error) {
    const { code } = error as BytekeelError
    if (code === 'ERR_NOT_FOUND') return []
    if (code === 'ERR_CORRUPT') return [{ ...listing, state: 'damaged' }]
    if (code === 'ERR_UNSUPPORTED_FORMAT') return [{ ...listing, state: 'other version' }]
    throw error
  }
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
