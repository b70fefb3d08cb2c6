// Caches in `ls` and `inspect NAME`. Looking takes no lock, so it keeps no cache alive.

import type { CacheListing, CacheStats, CacheSurvey } from '../../generated/binding'
import { native } from '../runtime/native'
import { columns, type Output, type Report, sizeOf } from './output'
import { type State, withState } from './regions'

interface Cache extends CacheListing, Partial<CacheSurvey> {
  kind: 'cache'
  state: State
}

export function listCaches(output: Output): { json: Cache[]; lines: string[] } {
  const caches = native.listCaches().flatMap(survey)
  const rowOf = (cache: Cache): string[] => [
    cache.name,
    cache.state,
    sizeOf(cache.bytes),
    `${cache.stats?.entries ?? 0}`,
    hitRatioOf(cache.stats),
    fillOf(output, cache),
  ]
  const heads = ['CACHE', 'STATE', 'SIZE', 'ENTRIES', 'HITS', 'FILL']
  return { json: caches, lines: caches.length > 0 ? columns([heads, ...caches.map(rowOf)]) : [] }
}

export function inspectCache(output: Output, name: string): Report | undefined {
  const listings = native.listCaches().filter((listing: CacheListing): boolean => listing.name === name)
  const [cache] = listings.flatMap(survey)
  if (cache === undefined) return undefined
  const { state, bytes, settings, stats } = cache
  const facts = Object.entries({
    cache: name,
    state,
    size: sizeOf(bytes),
    ...(settings && { maxBytes: sizeOf(settings.maxBytes), ttlMs: settings.ttlMs, evict: settings.evict }),
    ...(stats && {
      entries: stats.entries,
      fill: fillOf(output, cache),
      'hit ratio': `${hitRatioOf(stats)} of ${stats.hits + stats.misses} reads`,
      evictions: stats.evictions,
      expirations: stats.expirations,
    }),
  })
  return { json: cache, lines: columns(facts.map((fact: unknown[]): string[] => fact.map(String))) }
}

function survey(listing: CacheListing): Cache[] {
  return withState({ kind: 'cache' as const, ...listing }, native.surveyCache)
}

function hitRatioOf({ hits = 0, misses = 0 }: Partial<CacheStats> = {}): string {
  return hits + misses > 0 ? `${((100 * hits) / (hits + misses)).toFixed(1)}%` : 'none'
}

function fillOf(output: Output, { settings, stats }: Cache): string {
  const share = (stats?.bytes ?? 0) / (settings?.maxBytes ?? 1)
  return `${output.bar(share)} ${`${Math.round(100 * share)}%`.padStart(4)}`
}
