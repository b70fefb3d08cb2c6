// The tree beside lmdb, classic-level and better-sqlite3, on real paths.

import assert from 'node:assert/strict'
import { readdirSync, statSync } from 'node:fs'
import { join } from 'node:path'

import { type Contestant, contest, oneByOne, perSecond, type Rates, sideBySide } from '../contest'
import type { Context } from '../context'
import { median, printRates } from '../report'
import { checkValue, foldersOf, realPaths, shuffled } from './paths'
import { type Store, STORES } from './stores'

const LONE_COMMITS = 1000
const SHARED_COMMITS = 64 * 100

/** Against the best peer of each row. */
const TARGETS: Record<string, number> = { get: 2.5, scan: 1.5, list: 5, '64 callers': 4 }

export async function tree(context: Context): Promise<void> {
  const paths = realPaths()
  const [order, folders] = [shuffled(paths, 2), foldersOf(paths)]
  const rows: Record<string, Rates> = {}
  const contestantOf = (name: string): [string, Contestant] => [
    name,
    async (folder: string): Promise<number> => {
      const figures = await measure(name, folder, paths, order, folders)
      for (const [row, figure] of Object.entries(figures)) ((rows[row] ??= {})[name] ??= []).push(figure)
      return 0
    },
  ]
  await contest(context, Object.fromEntries(Object.keys(STORES).map(contestantOf)))
  // The warm-up.
  for (const rates of Object.values(rows)) for (const samples of Object.values(rates)) samples.shift()
  printRates('Tree, 100,000 real paths', 'thousands a second', rows)

  const { scorecard } = context
  for (const [row, atLeast] of Object.entries(TARGETS)) {
    const { bytekeel, ...peers } = rows[row]
    const [best] = Object.keys(peers).toSorted(
      (a: string, b: string): number => median(peers[b]) - median(peers[a]),
    )
    scorecard.compare(`tree: ${row} / ${best}`, bytekeel, peers[best], { atLeast })
  }
  const { 'one caller': alone, 'MB on disk': space } = rows
  scorecard.compare('tree: one caller / better-sqlite3', alone.bytekeel, alone['better-sqlite3'], {
    atLeast: 0.8,
  })
  scorecard.compare('tree: load / classic-level', rows.load.bytekeel, rows.load['classic-level'], {
    atLeast: 2,
  })
  const many = rows['get, 100 at once']
  scorecard.compare("tree: getMany / lmdb's gets", many.bytekeel, many.lmdb, { atLeast: 3 })
  const borrowed = rows['get, borrowed']
  scorecard.compare("tree: owned get / lmdb's getBinaryFast", borrowed.bytekeel, borrowed.lmdb, {
    atLeast: 1,
  })
  scorecard.compare('tree: disk space / lmdb', space.bytekeel, space.lmdb, { atMost: 1 })
}

async function measure(
  name: string,
  folder: string,
  paths: string[],
  order: string[],
  folders: string[],
): Promise<Record<string, number>> {
  let store = await STORES[name](folder)
  const children = paths.length + folders.length - 1
  const borrow = store.borrow ?? store.get
  const rates: Record<string, number> = {
    load: await perSecond(paths.length, (): unknown => store.load(paths)),
    get: await oneByOne(order.length, (index: number): void =>
      checkValue(order[index], store.get(order[index])),
    ),
    'get, borrowed': await oneByOne(order.length, (index: number): void =>
      checkValue(order[index], borrow(order[index])),
    ),
    'get, 100 at once': await perSecond(order.length, async (): Promise<void> => {
      for (let first = 0; first < order.length; first += 100) {
        const keys = order.slice(first, first + 100)
        const values = await (store.getMany?.(keys) ?? keys.map(store.get))
        for (let index = 0; index < keys.length; index++) checkValue(keys[index], values[index])
      }
    }),
    scan: await perSecond(paths.length, async (): Promise<void> =>
      assert.equal(await store.scan(), paths.length),
    ),
    list: await perSecond(children, async (): Promise<void> =>
      assert.equal(await listAll(store, folders), children),
    ),
  }
  await store.close()
  const megabytes = spaceOf(folder) / 1e6

  store = await STORES[name](folder)
  const fresh = order.slice(0, LONE_COMMITS + SHARED_COMMITS).map((path: string): string => `${path}~`)
  rates['one caller'] = await sideBySide(1, LONE_COMMITS, async (index: number): Promise<unknown> =>
    store.commitAlone(fresh[SHARED_COMMITS + index]),
  )
  rates['64 callers'] = await sideBySide(64, SHARED_COMMITS, (index: number): Promise<unknown> =>
    store.commitTogether(fresh[index]),
  )
  for (const key of fresh) checkValue(key, store.get(key))
  await store.close()
  for (const row in rates) rates[row] /= 1e3
  return { ...rates, 'MB on disk': megabytes }
}

/** Awaits only a store that needs it. */
async function listAll(store: Store, folders: string[]): Promise<number> {
  let count = 0
  for (const folder of folders) {
    const items = store.list(folder)
    count += (Array.isArray(items) ? items : await items).length
  }
  return count
}

/** The blocks that it takes, as du counts them. */
export function spaceOf(folder: string): number {
  const names = readdirSync(folder, { recursive: true, encoding: 'utf8' })
  return names.reduce(
    (bytes: number, name: string): number =>
      bytes + 512 * (statSync(join(folder, name), { throwIfNoEntry: false })?.blocks ?? 0),
    0,
  )
}
