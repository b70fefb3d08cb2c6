// A tree of eight times its cache, beside classic-level with as large a cache, and lmdb.

import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'

import { PathTree } from 'bytekeel'
import { ClassicLevel } from 'classic-level'
import { open as openLmdb } from 'lmdb'

import { oneByOne, perSecond } from '../contest'
import type { Context } from '../context'
import { printRates, printTable, withSpread } from '../report'
import { checkValue, keyOf, scrambled, valueOf } from './hashed'
import {
  contestApart,
  deviceBytes,
  dropFromPageCache,
  type Figures,
  peakResidentBytes,
  report,
} from './own-process'
import { spaceOf } from './rows'

interface Store {
  get(key: string): Buffer | undefined
  /** Writes the keys with these indexes, and makes them durable at the end. */
  write(count: number, indexAt: (position: number) => number, version: number): Promise<unknown>
  close(): Promise<unknown>
}

const MIB = 2 ** 20
const CACHE_BYTES = 32 * MIB
const VALUE_BYTES = 256
const ENTRY_BYTES = keyOf(0).length + VALUE_BYTES
const KEYS = Math.ceil((8 * CACHE_BYTES) / ENTRY_BYTES)
const [WARM_GETS, COLD_GETS, PUTS, BATCH] = [300_000, 5000, 500_000, 1000]
const [WARM, COLD, READ, PUT] = ['gets, warm', 'gets, page cache dropped', 'KiB read for each', 'puts']
const [MEMORY, OPEN, COMPACTED] = [
  'growth of resident memory, MiB',
  'disk space / data, after three overwrites',
  'the same, after compact()',
]

const STORES: Record<string, (folder: string) => Promise<Store>> = {
  async bytekeel(folder: string): Promise<Store> {
    return storeOf(await PathTree.open(folder, { cacheBytes: CACHE_BYTES }))
  },
  async 'classic-level'(folder: string): Promise<Store> {
    const db = new ClassicLevel<string, Buffer>(folder, { valueEncoding: 'buffer', cacheSize: CACHE_BYTES })
    await db.open()
    return {
      get: (key: string): Buffer | undefined => db.getSync(key),
      async write(count: number, indexAt: (position: number) => number, version: number): Promise<void> {
        for (let position = 0; position < count;) {
          const batch = db.batch()
          for (const end = Math.min(count, position + BATCH); position < end; position++)
            batch.put(keyOf(indexAt(position)), valueOf(indexAt(position), VALUE_BYTES, version))
          await batch.write({ sync: position === count })
        }
      },
      close: (): Promise<void> => db.close(),
    }
  },
  async lmdb(folder: string): Promise<Store> {
    // Its docs advise no read-ahead for random reads of data that is not in memory.
    const db = openLmdb<Buffer, string>({
      path: join(folder, 'data.mdb'),
      encoding: 'binary',
      noReadAhead: true,
    } as { path: string })
    return {
      get: (key: string): Buffer | undefined => db.getBinary(key),
      async write(count: number, indexAt: (position: number) => number, version: number): Promise<void> {
        db.transactionSync((): void => {
          for (let position = 0; position < count; position++)
            db.putSync(keyOf(indexAt(position)), valueOf(indexAt(position), VALUE_BYTES, version))
        })
        await db.flushed
      },
      close: (): Promise<void> => db.close(),
    }
  },
}

export async function pastTheCache(context: Context): Promise<void> {
  const {
    [MEMORY]: memory,
    [OPEN]: open,
    [COMPACTED]: compacted,
    ...rows
  } = await contestApart(context, __filename, Object.keys(STORES))
  printRates('Tree, eight times its cache', 'thousands a second', rows)
  const own = Object.entries({ [MEMORY]: memory, [OPEN]: open, [COMPACTED]: compacted })
  printTable('Tree, eight times its cache: memory and space', [
    ['measure', 'figure'],
    ...own.map(([row, rates]: [string, Record<string, number[]>]): string[] => [
      row,
      withSpread(rates.bytekeel),
    ]),
  ])
  const { scorecard } = context
  for (const [row, peer, atLeast] of [
    [WARM, 'classic-level', 1.5],
    [WARM, 'lmdb', 0.5],
    [COLD, 'lmdb', 0.9],
    [PUT, 'classic-level', 1.5],
  ] as const) {
    scorecard.compare(`tree past its cache: ${row} / ${peer}`, rows[row].bytekeel, rows[row][peer], {
      atLeast,
    })
  }
  scorecard.limit('tree past its cache: KiB read for a cold get', rows[READ].bytekeel, 16)
  scorecard.limit(`tree past its cache: ${MEMORY}`, memory.bytekeel, CACHE_BYTES / MIB + 64)
  scorecard.limit(`tree past its cache: ${OPEN}`, open.bytekeel, 2)
  scorecard.limit('tree past its cache: disk space / data, after compact()', compacted.bytekeel, 1.2)
}

function storeOf(tree: PathTree): Store {
  return {
    get: (key: string): Buffer | undefined => tree.get(key),
    write(count: number, indexAt: (position: number) => number, version: number): Promise<void> {
      for (let position = 0; position < count; position++)
        tree.put(keyOf(indexAt(position)), valueOf(indexAt(position), VALUE_BYTES, version))
      return tree.flush()
    },
    close: (): Promise<void> => tree.close(),
  }
}

async function measure(name: string, folder: string): Promise<Figures> {
  globalThis.gc?.()
  const before = process.memoryUsage.rss()
  let [store, picks] = [await STORES[name](folder), 0]
  const getAny = (): void => {
    const index = scrambled(picks++) % KEYS
    checkValue(store.get(keyOf(index)), index, VALUE_BYTES)
  }
  await store.write(KEYS, Number, 0)
  // Each store gets time for its background work, and a first round of reads.
  await sleep(3000)
  await oneByOne(WARM_GETS, getAny)
  const warm = await oneByOne(WARM_GETS, getAny)
  await store.close()

  dropFromPageCache(folder)
  const readBefore = deviceBytes('read')
  store = await STORES[name](folder)
  const cold = await oneByOne(COLD_GETS, getAny)
  const read = (deviceBytes('read') - readBefore) / COLD_GETS / 1024

  await oneByOne(WARM_GETS, getAny)
  const indexAt = (position: number): number => scrambled(position + 2 ** 30) % KEYS
  const puts = await perSecond(PUTS, (): Promise<unknown> => store.write(PUTS, indexAt, 1))
  checkValue(store.get(keyOf(indexAt(0))), indexAt(0), VALUE_BYTES, 1)
  await store.close()
  const figures = { [WARM]: warm / 1e3, [COLD]: cold / 1e3, [READ]: read, [PUT]: puts / 1e3 }
  if (name !== 'bytekeel') return figures
  return { ...figures, ...(await overwrite(folder)), [MEMORY]: (peakResidentBytes() - before) / MIB }
}

/** The space is taken at once, before the tree has had time to tidy up. */
async function overwrite(folder: string): Promise<Figures> {
  await using tree = await PathTree.open(folder, { cacheBytes: CACHE_BYTES })
  for (const version of [2, 3, 4]) await storeOf(tree).write(KEYS, Number, version)
  const open = spaceOf(folder)
  await tree.compact()
  for (let index = 0; index < KEYS; index += 97) checkValue(tree.get(keyOf(index)), index, VALUE_BYTES, 4)
  return { [OPEN]: open / KEYS / ENTRY_BYTES, [COMPACTED]: spaceOf(folder) / KEYS / ENTRY_BYTES }
}

if (require.main === module) report(measure)
