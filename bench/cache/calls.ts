// Single calls on 100,000 keys with values of 256 bytes, in random order.

import assert from 'node:assert/strict'
import { mkdtempSync, rmSync } from 'node:fs'

import { Redis } from 'ioredis'
import { open } from 'lmdb'
import { LRUCache } from 'lru-cache'

import { connect, startRedis } from '../arena/transports/redis'
import { contest, type Contestant, perSecond, type Rates, sideBySide } from '../contest'
import type { Context } from '../context'
import { printRates } from '../report'
import { freshCache, keysOf, MIB, requestKeys, VALUE } from './workload'

const KEYS = 100_000
const CALLS = 500_000
const CALLERS = 64
const WORKS = ['get', 'set', 'increment'] as const
const PIPELINED = ['Redis, 64 callers, node-redis', 'Redis, 64 callers, ioredis']

type Work = (typeof WORKS)[number]
/** Each call gives the value's length, or the counter's sum. */
type Store<T> = Record<Work, (key: string) => T>

export async function cacheCalls(context: Context): Promise<void> {
  const [folder, redis] = [mkdtempSync('/dev/shm/bytekeel-bench-'), startRedis(context.folder)]
  const database = open<Buffer, string>({ path: folder, encoding: 'binary', noSync: true })
  const lru = new LRUCache<string, Buffer | number>({ max: 2 * KEYS })
  const client = redis && (await connect(redis.address))
  const other = redis && new Redis({ path: redis.address, enableAutoPipelining: true })
  using cache = freshCache()
  const nodeRedis: Store<Promise<number>> | undefined = client && {
    get: async (key: string): Promise<number> => (await client.call<Buffer>('GET', key)).length,
    set: (key: string): Promise<number> => client.call('SET', key, VALUE),
    increment: (key: string): Promise<number> => client.call('INCR', key),
  }
  const contestants: Record<string, (work: Work) => Contestant> = {
    bytekeel: inTurn(storeOf(cache), KEYS),
    ...(nodeRedis &&
      other && {
        [PIPELINED[0]]: together(nodeRedis, CALLERS),
        [PIPELINED[1]]: together(
          {
            get: async (key: string): Promise<number> => (await other.getBuffer(key))?.length ?? 0,
            set: async (key: string): Promise<number> => (await other.set(key, VALUE)).length,
            increment: (key: string): Promise<number> => other.incr(key),
          },
          CALLERS,
        ),
        'Redis, one caller': together(nodeRedis, 1),
      }),
    'lmdb in /dev/shm': inTurn(
      {
        get: (key: string): number => database.getBinary(key)?.length ?? 0,
        set: (key: string): number => Number(database.putSync(key, VALUE)),
        increment: (key: string): number =>
          database.transactionSync((): number => {
            const sum = (database.getBinary(key)?.readDoubleLE() ?? 0) + 1
            database.putSync(key, Buffer.from(Float64Array.of(sum).buffer))
            return sum
          }),
      },
      KEYS,
      CALLS / 10,
    ),
    'lru-cache, one process': inTurn(
      {
        get: (key: string): number => (lru.get(key) as Buffer).length,
        set: (key: string): number => lru.set(key, VALUE).size,
        increment: (key: string): number => {
          const sum = ((lru.get(key) as number | undefined) ?? 0) + 1
          lru.set(key, sum)
          return sum
        },
      },
      KEYS,
    ),
  }
  const columns: Record<string, Rates> = {}
  for (const work of WORKS) {
    const entries = Object.entries(contestants).map(
      ([name, make]: [string, (work: Work) => Contestant]): [string, Contestant] => [name, make(work)],
    )
    const rates = (columns[work] = await contest(context, Object.fromEntries(entries)))
    const faster = rates[PIPELINED[0]]?.map((rate: number, round: number): number =>
      Math.max(rate, rates[PIPELINED[1]][round]),
    )
    if (faster)
      context.scorecard.compare(`cache: ${work} / pipelined Redis`, rates.bytekeel, faster, { atLeast: 15 })
  }
  context.scorecard.compare('cache: get / lmdb', columns.get.bytekeel, columns.get['lmdb in /dev/shm'], {
    atLeast: 3,
  })
  printRates('Cache, 100,000 keys', 'thousands a second', columns)
  client?.close()
  other?.disconnect()
  await Promise.all([redis?.stop(), database.close()])
  rmSync(folder, { recursive: true })
}

export async function cacheGrowth(context: Context): Promise<void> {
  using small = freshCache({ maxBytes: 64 * MIB })
  using large = freshCache({ maxBytes: 640 * MIB })
  const [few, many] = [inTurn(storeOf(small), KEYS), inTurn(storeOf(large), 10 * KEYS)]
  const columns: Record<string, Rates> = {}
  for (const work of WORKS) {
    const rates = (columns[work] = await contest(context, {
      '100,000 keys': few(work),
      '1,000,000 keys': many(work),
    }))
    const label = `cache: time of ${work}, ten times the keys`
    context.scorecard.compare(label, rates['100,000 keys'], rates['1,000,000 keys'], { atMost: 2 })
  }
  printRates('Cache, ten times the keys', 'thousands a second', columns)
}

function storeOf(cache: ReturnType<typeof freshCache>): Store<number> {
  return {
    get: (key: string): number => cache.get(key)?.length ?? 0,
    set: (key: string): number => (cache.set(key, VALUE), 1),
    increment: (key: string): number => cache.increment(key),
  }
}

function roundOf(work: Work, keys: number, calls: number): string[] {
  return requestKeys(work === 'increment' ? 'hits:' : 'user:', keys, calls)
}

function inTurn(store: Store<number>, keys: number, calls: number = CALLS): (work: Work) => Contestant {
  keysOf(keys).forEach(store.set)
  return (work: Work): Contestant => {
    const [round, call] = [roundOf(work, keys, work === 'get' ? CALLS : calls), store[work]]
    return async (): Promise<number> => {
      let sum = 0
      const rate = await perSecond(round.length / 1e3, (): void => {
        for (const key of round) sum += call(key)
      })
      check(work, sum, round.length)
      return rate
    }
  }
}

function together(store: Store<Promise<number>>, callers: number): (work: Work) => Contestant {
  let filled: Promise<unknown> | undefined
  return (work: Work): Contestant => {
    const round = roundOf(work, KEYS, callers > 1 ? CALLS / 5 : CALLS / 50)
    return async (): Promise<number> => {
      await (filled ??= Promise.all(keysOf(KEYS).map(store.set)))
      let sum = 0
      const call = (index: number): Promise<number> =>
        store[work](round[index]).then((result: number): number => (sum += work === 'set' ? 1 : result))
      const rate = await sideBySide(callers, round.length, call)
      check(work, sum, round.length)
      return rate / 1e3
    }
  }
}

function check(work: Work, sum: number, calls: number): void {
  assert(work === 'get' ? sum === calls * VALUE.length : work === 'set' || sum >= calls)
}
