// `rm`, and the commands that open a cache or a channel.

import type { Listing, SurveyedChannel } from '../../generated/binding'
import { SharedCache } from '../cache/shared-cache'
import { BytekeelError } from '../runtime/errors'
import { native } from '../runtime/native'
import { UsageError } from './commands'
import { jsonField } from './escape'
import { countOf, type Output } from './output'
import { withState } from './regions'

type Kind = 'arena' | 'cache'

const KINDS = {
  arena: { list: native.listArenas, survey: native.surveyArena, remove: native.removeArena },
  cache: { list: native.listCaches, survey: native.surveyCache, remove: SharedCache.remove },
}

/** An arena and a cache of one name both go, or neither. */
export async function remove(output: Output, name: string): Promise<void> {
  const kinds = (['arena', 'cache'] as const).filter((kind: Kind): unknown => listingOf(kind, name))
  if (kinds.length === 0)
    throw new BytekeelError('ERR_NOT_FOUND', `this user has no arena or cache ${JSON.stringify(name)}`)
  const used = kinds.find((kind: Kind): unknown => listingOf(kind, name)?.inUse)
  if (used)
    throw new BytekeelError(
      'ERR_LOCKED',
      `${used} ${JSON.stringify(name)} is in use; stop its processes first`,
    )
  for (const kind of kinds) KINDS[kind].remove(name)
  await output.report(
    { removed: kinds, name },
    kinds.map((kind: Kind): string => `Removed ${kind} ${name}`),
  )
}

export async function printCacheKeys(output: Output, name: string, prefix: string): Promise<void> {
  using cache = openCache(name)
  for (const key of cache.keys({ prefix }))
    await (output.isJson ? output.writeJson({ key }) : output.writeLine(Buffer.from(key)))
}

export async function printCacheValue(output: Output, name: string, key: string): Promise<void> {
  using cache = openCache(name)
  const value = cache.get(key) ?? throwNoKey(name, key)
  if (output.isJson) return output.writeJson({ key, ...jsonField('value', value) })
  await output.writeBytes(value)
  if (output.isTerminal) await output.write('\n')
}

export async function deleteCacheKey(output: Output, name: string, key: string): Promise<void> {
  using cache = openCache(name)
  if (!cache.delete(key)) throwNoKey(name, key)
  await output.report({ deleted: key }, [`Deleted ${JSON.stringify(key)}`])
}

export async function peek(
  output: Output,
  name: string,
  channel: string,
  count: string = '10',
): Promise<void> {
  if (!/^[1-9]\d{0,5}$/.test(count)) throw new UsageError('COUNT is a whole number from 1 to 999999')
  for (const message of withArena(name, channel, (id: number): Buffer[] =>
    native.peekChannel(id, channel, Number(count)),
  ))
    await (output.isJson ? output.writeJson(jsonField('data', message)) : output.writeLine(message))
}

export async function purge(output: Output, name: string, channel: string): Promise<void> {
  const dropped = withArena(name, channel, (id: number): number => native.purgeChannel(id, channel))
  await output.report({ dropped }, [`Dropped ${countOf(dropped, 'message')}`])
}

function listingOf(kind: Kind, name: string): Listing | undefined {
  return KINDS[kind].list().find((listing: Listing): boolean => listing.name === name)
}

/** Opening would create one that is missing, and closing would remove one that is abandoned. */
function checkLasting(kind: Kind, name: string): void {
  const listing = listingOf(kind, name)
  const [found] =
    listing === undefined
      ? []
      : withState<Listing, { settings: { persist: boolean } }>(listing, KINDS[kind].survey)
  if (found === undefined)
    throw new BytekeelError('ERR_NOT_FOUND', `this user has no ${kind} ${JSON.stringify(name)}`)
  if (found.state === 'abandoned')
    throw new BytekeelError(
      'ERR_NOT_FOUND',
      `${kind} ${JSON.stringify(name)} is abandoned; start its program, or run 'bytekeel gc'`,
    )
}

function openCache(name: string): SharedCache {
  checkLasting('cache', name)
  return SharedCache.open(name)
}

function withArena<T>(name: string, channel: string, work: (id: number) => T): T {
  checkLasting('arena', name)
  if (!native.surveyArena(name).channels.some((it: SurveyedChannel): boolean => it.name === channel))
    throw new BytekeelError(
      'ERR_NOT_FOUND',
      `arena ${JSON.stringify(name)} has no channel ${JSON.stringify(channel)}`,
    )
  const { id } = native.attachArena(name)
  try {
    return work(id)
  } finally {
    native.closeArena(id)
  }
}

function throwNoKey(name: string, key: string): never {
  throw new BytekeelError('ERR_NOT_FOUND', `cache ${JSON.stringify(name)} has no key ${JSON.stringify(key)}`)
}
