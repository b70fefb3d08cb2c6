// `rm`, and the commands that open a cache or a channel.

import type { Listing } from '../../generated/binding'
import { SharedCache } from '../cache/shared-cache'
import { BytekeelError } from '../runtime/errors'
import { native } from '../runtime/native'
import { UsageError } from './commands'
import { jsonField } from './escape'
import { countOf, type Output } from './output'
import type { Kind } from './regions'

const KINDS = {
  arena: { list: native.listArenas, remove: native.removeArena },
  cache: { list: native.listCaches, remove: SharedCache.remove },
}

/** Removes the arena and the cache of this name, unless either is in use. */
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
  for (const [index, kind] of kinds.entries()) {
    try {
      KINDS[kind].remove(name)
    } catch (error) {
      if (index > 0) (error as Error).message += `. The ${kinds[0]} of that name was removed`
      throw error
    }
  }
  await output.report(
    { removed: kinds, name },
    kinds.map((kind: Kind): string => `Removed ${kind} ${name}`),
  )
}

export async function printCacheKeys(output: Output, name: string, prefix: string): Promise<void> {
  for (const bytes of native.visitCacheKeys(name, prefix)) {
    const key = Buffer.from(bytes, 'latin1')
    await (output.isJson ? output.writeJson(jsonField('key', key)) : output.writeLine(key))
  }
}

export async function printCacheValue(output: Output, name: string, key: string): Promise<void> {
  const value = native.visitCacheGet(name, key) ?? throwNoKey(name, key)
  if (output.isJson) return output.writeJson({ key, ...jsonField('value', value) })
  await output.writeBytes(value)
  if (output.isTerminal) await output.write('\n')
}

export async function deleteCacheKey(output: Output, name: string, key: string): Promise<void> {
  if (!native.visitCacheDelete(name, key)) throwNoKey(name, key)
  await output.report({ deleted: key }, [`Deleted ${JSON.stringify(key)}`])
}

export async function peek(
  output: Output,
  name: string,
  channel: string,
  count: string = '10',
): Promise<void> {
  if (!/^[1-9]\d{0,5}$/.test(count)) throw new UsageError('COUNT must be a whole number from 1 to 999999')
  for (const message of native.peekChannel(name, channel, Number(count)) ?? throwNoChannel(name, channel))
    await (output.isJson ? output.writeJson(jsonField('data', message)) : output.writeLine(message))
}

export async function purge(output: Output, name: string, channel: string): Promise<void> {
  const dropped = native.purgeChannel(name, channel) ?? throwNoChannel(name, channel)
  await output.report({ dropped }, [`Dropped ${countOf(dropped, 'message')}`])
}

function listingOf(kind: Kind, name: string): Listing | undefined {
  return KINDS[kind].list().find((listing: Listing): boolean => listing.name === name)
}

function throwNoChannel(name: string, channel: string): never {
  throw new BytekeelError(
    'ERR_NOT_FOUND',
    `arena ${JSON.stringify(name)} has no channel ${JSON.stringify(channel)}`,
  )
}

function throwNoKey(name: string, key: string): never {
  throw new BytekeelError('ERR_NOT_FOUND', `cache ${JSON.stringify(name)} has no key ${JSON.stringify(key)}`)
}
