// Batches of 100 of 100,000 keys with values of 256 bytes, in random order.

import assert from 'node:assert/strict'

import { Redis } from 'ioredis'

import { connect, startRedis } from '../arena/transports/redis'
import { contest, type Contestant, perSecond, type Rates, sideBySide } from '../contest'
import type { Context } from '../context'
import { printRates } from '../report'
import { freshCache, keysOf, requestKeys, VALUE } from './workload'

const KEYS = 100_000
const BATCH = 100
const BATCHES = 1000
/** bytekeel goes through the batches this many times in a round, so that it takes about as long as its peers. */
const LAPS = 5
/** Enough to keep Redis busy while its client parses. */
const CALLERS = 8
const REDIS_ROWS = ['Redis, 8 callers, node-redis', 'Redis, 8 callers, ioredis']

type Values = (Buffer | null | undefined)[]
type Work = 'get' | 'set'
interface Store<Got, Done> {
  get(keys: string[]): Got
  set(keys: string[]): Done
}

export async function cacheBatches(context: Context): Promise<void> {
  const redis = startRedis(context.folder)
  const client = redis && (await connect(redis.address))
  const other = redis && new Redis({ path: redis.address })
  using cache = freshCache()
  const pairsOf = (keys: string[]): [string, Buffer][] =>
    keys.map((key: string): [string, Buffer] => [key, VALUE])
  const wordsOf = (keys: string[]): (string | Buffer)[] => {
    const words: (string | Buffer)[] = []
    for (const key of keys) words.push(key, VALUE)
    return words
  }
  const ours: Record<string, Store<Values, void>> = {
    'getMany and setMany': {
      get: (keys: string[]): Values => cache.getMany(keys),
      set: (keys: string[]): void => cache.setMany(pairsOf(keys)),
    },
    'loops of get and set': {
      get: (keys: string[]): Values => keys.map((key: string): Buffer | undefined => cache.get(key)),
      set: (keys: string[]): void => keys.forEach((key: string): void => cache.set(key, VALUE)),
    },
  }
  const peers: Record<string, Store<Promise<Values>, Promise<unknown>>> = {}
  if (client && other) {
    peers[REDIS_ROWS[0]] = {
      get: (keys: string[]): Promise<Values> => client.call('MGET', ...keys),
      set: (keys: string[]): Promise<unknown> => client.call('MSET', ...wordsOf(keys)),
    }
    peers[REDIS_ROWS[1]] = {
      get: (keys: string[]): Promise<Values> => other.mgetBuffer(keys),
      set: (keys: string[]): Promise<unknown> => other.mset(...wordsOf(keys)),
    }
  }
  const columns: Record<string, Rates> = {}
  // Each store starts with other values, and the reads come last. So they check the writes too.
  const batches = batchesOf(requestKeys('user:', KEYS, BATCH * BATCHES))
  for (const keys of batchesOf(keysOf(KEYS))) {
    cache.setMany(keys.map((key: string): [string, string] => [key, 'old']))
    await client?.call('MSET', ...keys.flatMap((key: string): string[] => [key, 'old']))
  }
  for (const work of ['set', 'get'] as const) {
    const contestants: Record<string, Contestant> = {}
    for (const [name, store] of Object.entries(ours))
      contestants[name] = inTurn(store, work, Array(LAPS).fill(batches).flat())
    for (const [name, store] of Object.entries(peers)) contestants[name] = together(store, work, batches)
    const rates = (columns[work] = await contest(context, contestants))
    const faster = rates[REDIS_ROWS[0]]?.map((rate: number, round: number): number =>
      Math.max(rate, rates[REDIS_ROWS[1]][round]),
    )
    const label = `cache: ${work}Many / Redis's M${work.toUpperCase()}`
    if (faster) context.scorecard.compare(label, rates['getMany and setMany'], faster, { atLeast: 5 })
  }
  const { get, set } = columns
  context.scorecard.compare(
    'cache: getMany / a loop of get',
    get['getMany and setMany'],
    get['loops of get and set'],
    { atLeast: 1.5 },
  )
  printRates('Cache, batches of 100', 'thousands of keys a second', { get, set })
  client?.close()
  other?.disconnect()
  await redis?.stop()
}

function batchesOf(keys: string[]): string[][] {
  return Array.from({ length: keys.length / BATCH }, (_: unknown, index: number): string[] =>
    keys.slice(index * BATCH, (index + 1) * BATCH),
  )
}

function inTurn(store: Store<Values, void>, work: Work, batches: string[][]): Contestant {
  return (): Promise<number> =>
    perSecond((batches.length * BATCH) / 1e3, (): void => {
      for (const keys of batches) {
        if (work === 'get') check(store.get(keys))
        else store.set(keys)
      }
    })
}

function together(
  store: Store<Promise<Values>, Promise<unknown>>,
  work: Work,
  batches: string[][],
): Contestant {
  const call = (index: number): Promise<unknown> =>
    work === 'get' ? store.get(batches[index]).then(check) : store.set(batches[index])
  return async (): Promise<number> => ((await sideBySide(CALLERS, batches.length, call)) * BATCH) / 1e3
}

function check(values: Values): void {
  let bytes = 0
  for (const value of values) bytes += value?.length ?? 0
  assert(bytes === BATCH * VALUE.length)
}
