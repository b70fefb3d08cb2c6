// What arenas and caches have in common on the command line: their state, and `gc`.

import type { Listing } from '../../generated/binding'
import type { BytekeelError } from '../runtime/errors'
import { native } from '../runtime/native'
import { type Output, sizeOf } from './output'

export type Kind = 'arena' | 'cache'

interface Collected {
  kind: Kind
  name: string
  bytes: number
}

export type State = 'in use' | 'persistent' | 'abandoned' | 'damaged' | 'other version'

/** Returns an empty array if the region has gone since it was listed. */
export function withState<Listed extends Listing, Survey extends { settings: { persist: boolean } }>(
  listing: Listed,
  survey: (name: string) => Survey,
): (Listed & Partial<Survey> & { state: State })[] {
  const unread = (state: State): Listed & Partial<Survey> & { state: State } => ({
    ...listing,
    ...({} as Partial<Survey>),
    state,
  })
  try {
    const found = survey(listing.name)
    return [
      { ...unread(listing.inUse ? 'in use' : found.settings.persist ? 'persistent' : 'abandoned'), ...found },
    ]
  } catch (error) {
    const { code } = error as BytekeelError
    if (code === 'ERR_NOT_FOUND') return []
    if (code === 'ERR_CORRUPT') return [unread('damaged')]
    if (code === 'ERR_UNSUPPORTED_FORMAT') return [unread('other version')]
    throw error
  }
}

/** Removes abandoned arenas and caches. One that cannot be removed does not stop the others. */
export async function collect(output: Output, prefix: string, isDryRun: boolean = false): Promise<boolean> {
  const removed: Collected[] = []
  const failed: { name: string; message: string }[] = []
  for (const [kind, listings, remove] of [
    ['arena', native.abandonedArenas(), native.removeAbandonedArena],
    ['cache', native.abandonedCaches(), native.removeAbandonedCache],
  ] as const) {
    for (const { name, bytes } of listings) {
      try {
        if (name.startsWith(prefix) && (isDryRun || remove(name))) removed.push({ kind, name, bytes })
      } catch (error) {
        failed.push({ name, message: (error as Error).message })
      }
    }
  }
  const lines = [
    ...removed.map(
      ({ kind, name, bytes }: Collected): string =>
        `${isDryRun ? 'Would remove' : 'Removed'} ${name} (${kind}, ${sizeOf(bytes)})`,
    ),
    ...failed.map(({ message }: { message: string }): string => `Failed: ${message}`),
  ]
  await output.report(
    { [isDryRun ? 'abandoned' : 'removed']: removed, failed },
    lines.length > 0 ? lines : ['No abandoned arenas or caches.'],
  )
  return failed.length === 0
}
