// One tree that several processes use, beside lmdb and SQLite.

import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises'

import Sqlite from 'better-sqlite3'
import { PathTree } from 'bytekeel'
import { open as openLmdb } from 'lmdb'

import { end, nowUs, run, serve, start } from '../children'
import { contest, type Contestant, oneByOne, perSecond, type Rates, recordOf, sideBySide } from '../contest'
import type { Context } from '../context'
import { printRates } from '../report'

const [PROCESSES, CALLERS, KEY_COUNT, WATCHED_COUNT] = [4, 16, 100_000, 1000]
const VALUE = recordOf(256)
const KEYS = Array.from(
  { length: KEY_COUNT },
  (_: unknown, index: number): string => `users/${(index * 7919) % 1_000_003}`,
)

interface Access {
  get(key: string): Buffer | undefined
  put(key: string, value: Buffer): unknown
}

interface Store extends Access {
  transaction(work: (access: Access) => void): void
  /** For a store that was opened to sync. */
  commit(key: string): Promise<unknown>
  close(): unknown
}

const STORES: Record<string, (folder: string, syncs: boolean) => Store> = {
  bytekeel: (folder: string): Store => ours(PathTree.openSync(folder, { shared: true })),
  lmdb(folder: string, syncs: boolean): Store {
    const db = openLmdb<Buffer, string>({
      path: join(folder, 'data.mdb'),
      encoding: 'binary',
      noSync: !syncs,
    })
    const access: Access = {
      get: (key: string): Buffer | undefined => db.getBinary(key),
      put: (key: string, value: Buffer): unknown => db.putSync(key, value),
    }
    return {
      ...access,
      transaction: (work: (access: Access) => void): void => db.transactionSync((): void => work(access)),
      commit: (key: string): Promise<unknown> => db.put(key, newValue()).then((): unknown => db.flushed),
      close: (): Promise<void> => db.close(),
    }
  },
  'better-sqlite3'(folder: string, syncs: boolean): Store {
    const db = new Sqlite(join(folder, 'data.sqlite'), { timeout: 60_000 })
    for (const pragma of [
      'journal_mode = WAL',
      `synchronous = ${syncs ? 'FULL' : 'OFF'}`,
      'cache_size = -262144',
    ])
      db.pragma(pragma)
    db.exec('create table if not exists t (key text primary key, value blob) without rowid')
    const put = db.prepare<[string, Buffer]>('insert or replace into t values (?, ?)')
    const get = db.prepare<[string], Buffer>('select value from t where key = ?').pluck()
    const access: Access = {
      get: (key: string): Buffer | undefined => get.get(key),
      put: (key: string, value: Buffer): unknown => put.run(key, value),
    }
    const transaction = db.transaction((work: (access: Access) => void): void => work(access)).immediate
    // The callers of one tick share a transaction, as ours share a flush.
    let [keys, done]: [string[], Promise<void> | undefined] = [[], undefined]
    const commitAll = (): void => {
      transaction((): void => keys.forEach((key: string): unknown => put.run(key, newValue())))
      ;[keys, done] = [[], undefined]
    }
    const commit = (key: string): Promise<void> => (keys.push(key), (done ??= nextTurn().then(commitAll)))
    return { ...access, transaction, commit, close: (): unknown => db.close() }
  },
}

type Work = (store: Store, count: number) => unknown

const WORKS = {
  put(store: Store, count: number): void {
    for (let index = 0; index < count; index++) store.put(anyKey(), newValue())
  },
  transactions(store: Store, count: number): void {
    const addToBoth = (access: Access): void => {
      for (const key of ['a', 'b']) access.put(key, Buffer.from(`${Number(access.get(key) ?? 0) + 1}`))
    }
    for (let index = 0; index < count; index++) store.transaction(addToBoth)
  },
  mixed(store: Store, count: number): void {
    for (let index = 0; index < count; index++) {
      if (index % 10 === 0) store.put(anyKey(), newValue())
      else assert(store.get(anyKey())?.length === VALUE.length)
    }
  },
  durable: (store: Store, count: number): Promise<number> =>
    sideBySide(CALLERS, count, (): Promise<unknown> => store.commit(anyKey())),
  readLast(store: Store): number {
    const started = performance.now()
    assert(store.get('last')?.length === VALUE.length)
    return performance.now() - started
  },
  /** It gives the time at which each put has begun. */
  async putSlowly(store: Store, count: number): Promise<number[]> {
    const times: number[] = []
    for (let index = 0; index < count; index++) {
      await sleep(1)
      times.push(nowUs())
      store.put(`${index}`, VALUE)
    }
    return times
  },
} satisfies Record<string, Work>

export async function treeSharing(context: Context): Promise<void> {
  const { scorecard } = context
  const race = (work: keyof typeof WORKS, count: number): Promise<Rates> => {
    const entries = Object.keys(STORES).map((name: string): [string, Contestant] => [
      name,
      // The slower peers get less work, so that each takes about as long.
      together(name, work, PROCESSES, name === 'bytekeel' ? count : count / 5),
    ])
    return contest(context, Object.fromEntries(entries))
  }
  const [put, transactions] = [await race('put', 50_000), await race('transactions', 25_000)]
  const [mixed, durable] = [await race('mixed', 200_000), await race('durable', 250 * CALLERS)]
  printRates('Four processes on one tree', 'calls a second', {
    put,
    'transactions on the same keys': transactions,
    'nine reads to a write': mixed,
    '16 durable callers each': durable,
  })
  scorecard.compare('four processes: put / lmdb', put.bytekeel, put.lmdb, { atLeast: 3 })
  scorecard.compare('four processes: transactions / lmdb', transactions.bytekeel, transactions.lmdb, {
    atLeast: 1.5,
  })
  scorecard.compare('four processes: nine reads to a write / lmdb', mixed.bytekeel, mixed.lmdb, {
    atLeast: 1.5,
  })
  const faster = durable.lmdb.map((rate: number, round: number): number =>
    Math.max(rate, durable['better-sqlite3'][round]),
  )
  scorecard.compare('four processes: durable callers / the faster peer', durable.bytekeel, faster, {
    atLeast: 3,
  })

  const single: Record<string, Rates> = {}
  for (const [work, atLeast] of [
    ['get', 0.9],
    ['put', 0.8],
  ] as const) {
    const rates = (single[work] = await contest(context, {
      shared: alone(true, work),
      'not shared': alone(false, work),
    }))
    scorecard.compare(`one process, ${work}: shared / not shared`, rates.shared, rates['not shared'], {
      atLeast,
    })
  }
  printRates('One process alone on a tree', 'calls a second', single)

  const delays = await contest(context, { bytekeel: watching })
  printRates("From a put to another process's watch", 'delay', { 'median, µs': delays })
  scorecard.limit('from a put to a watch, µs', delays.bytekeel, 200)
}

export async function treeIdle(context: Context): Promise<void> {
  const times = await contest(
    { ...context, rounds: 3 },
    {
      idle: (folder: string): Promise<number> => readAfterGigabyte(folder, false),
      stopped: (folder: string): Promise<number> => readAfterGigabyte(folder, true),
    },
  )
  printRates("The next read after a gigabyte of others' writes", 'process', { ms: times })
  context.scorecard.limit("an idle process's next read, ms", times.idle, 50)
}

export async function treeCrowd(context: Context): Promise<void> {
  const [rates, memory]: Record<string, Rates>[] = [{}, {}]
  for (const processes of [1, 2, 4, 8, 16]) {
    const sizes: Rates = (memory[processes] = { bytekeel: [], lmdb: [] })
    const contestant = (name: string): Contestant =>
      together(name, 'mixed', processes, 400_000 / processes, sizes[name])
    rates[processes] = await contest(
      { ...context, rounds: 3 },
      { bytekeel: contestant('bytekeel'), lmdb: contestant('lmdb') },
    )
  }
  printRates('Nine reads to a write, by processes', 'calls a second', rates)
  printRates('Memory, by processes', 'MiB in all', memory)
}

function ours(tree: PathTree): Store {
  return {
    get: (key: string): Buffer | undefined => tree.get(key),
    put: (key: string, value: Buffer): void => tree.put(key, value),
    transaction: (work: (access: Access) => void): void => tree.transaction(work),
    commit: (key: string): Promise<void> => (tree.put(key, newValue()), tree.flush()),
    close: (): Promise<void> => tree.close(),
  }
}

/** SQLite neither writes nor syncs if a value is replaced by the same bytes. */
function newValue(): Buffer {
  VALUE.writeUInt32LE(Math.floor(Math.random() * 2 ** 32))
  return VALUE
}

function anyKey(): string {
  return KEYS[Math.floor(Math.random() * KEY_COUNT)]
}

function together(
  name: string,
  work: keyof typeof WORKS,
  processes: number,
  count: number,
  sizes: number[] = [],
): Contestant {
  return async (folder: string): Promise<number> => {
    const loaded = STORES[name](folder, true)
    loaded.transaction((access: Access): void => {
      for (const key of work === 'transactions' ? [] : KEYS) access.put(key, VALUE)
    })
    await loaded.close()
    const starts = Array.from({ length: processes }, (): ReturnType<typeof start> =>
      start(__filename, name, work, folder, count),
    )
    const children = await Promise.all(starts)
    const rate = await perSecond(processes * count, (): Promise<unknown> => Promise.all(children.map(run)))
    sizes.push(children.reduce((sum: number, { pid }: { pid?: number }): number => sum + mebibytesOf(pid), 0))
    await Promise.all(children.map(end))
    const store = STORES[name](folder, false)
    if (work === 'transactions')
      assert.equal(`${store.get('a')} ${store.get('b')}`, `${processes * count} ${processes * count}`)
    else
      assert(
        KEYS.slice(0, 5000).every((key: string): boolean | undefined =>
          store.get(key)?.subarray(4).equals(VALUE.subarray(4)),
        ),
      )
    await store.close()
    return rate
  }
}

/** Pages that processes have in common count once among them. */
function mebibytesOf(pid: number | undefined): number {
  if (process.platform !== 'linux') return NaN
  return Number(/^Pss: +(\d+)/m.exec(readFileSync(`/proc/${pid}/smaps_rollup`, 'utf8'))?.[1]) / 1024
}

function alone(shared: boolean, work: 'get' | 'put'): Contestant {
  return async (folder: string): Promise<number> => {
    using tree = PathTree.openSync(folder, { shared })
    for (const key of KEYS) tree.put(key, VALUE)
    await tree.checkpoint()
    return await oneByOne(300_000, (): void => {
      if (work === 'put') tree.put(anyKey(), VALUE)
      else assert(tree.get(anyKey())?.length === VALUE.length)
    })
  }
}

async function readAfterGigabyte(folder: string, isStopped: boolean): Promise<number> {
  using tree = PathTree.openSync(folder, { shared: true })
  for (const key of KEYS) tree.put(key, VALUE)
  const reader = await start(__filename, 'bytekeel', 'readLast', folder, 1)
  // A process that is stopped within a turn would hold up the writer, so it is given time to become idle.
  await tree.checkpoint().then((): Promise<void> => sleep(1500))
  if (isStopped) reader.kill('SIGSTOP')
  for (let bytes = 0; bytes < 2 ** 30; bytes += VALUE.length) tree.put(anyKey(), newValue())
  tree.put('last', VALUE)
  reader.kill('SIGCONT')
  return await run<number>(reader).finally((): Promise<unknown> => end(reader))
}

async function watching(folder: string): Promise<number> {
  const writer = await start(__filename, 'bytekeel', 'putSlowly', folder, WATCHED_COUNT)
  using tree = PathTree.openSync(folder, { shared: true })
  const [watch, begun, arrivals] = [tree.watch(''), run<number[]>(writer), new Map<number, number>()]
  for await (const { keys } of watch) {
    for (const key of keys ?? assert.fail()) arrivals.set(Number(key), nowUs())
    if (arrivals.size === WATCHED_COUNT) break
  }
  const delays = (await begun).map(
    (time: number, index: number): number => (arrivals.get(index) ?? NaN) - time,
  )
  await end(writer)
  return delays.toSorted((left: number, right: number): number => left - right)[WATCHED_COUNT / 2]
}

if (require.main === module) {
  const [name, work, folder, count] = process.argv.slice(2)
  const store = STORES[name](folder, work === 'durable')
  // A service has run for a while, so its caches are warm.
  if (work !== 'transactions' && work !== 'putSlowly')
    for (let index = 0; index < 20_000; index++) store.get(anyKey())
  serve(async (): Promise<unknown> => WORKS[work as keyof typeof WORKS](store, Number(count)))
}
