// The tree and its peers behind one interface, each set up as its own docs advise, with the same durability.

import { join } from 'node:path'

import Sqlite from 'better-sqlite3'
import { PathTree } from 'bytekeel'
import { ClassicLevel } from 'classic-level'
import { open as openLmdb } from 'lmdb'

import { checkValue, valueOf } from './paths'

export interface Store {
  /** Durable at the end. */
  load(keys: string[]): unknown
  /** A Buffer that the caller owns. */
  get(key: string): Buffer | undefined
  /** Where the store has a faster get, whose Buffer is good only until the next call. */
  borrow?(key: string): Buffer | undefined
  /** Where the store has a faster way than a get for each. */
  getMany?(keys: string[]): Promise<(Buffer | undefined)[]>
  /** Checks each entry, and returns their number. */
  scan(): number | Promise<number>
  /** The files and the subfolders. Peers seek past each subfolder. */
  list(folder: string): unknown[] | Promise<unknown[]>
  /** Each is durable when it has returned, or its promise has resolved. */
  commitAlone(key: string): unknown
  commitTogether(key: string): Promise<unknown>
  close(): unknown
}

export const STORES: Record<string, (folder: string) => Store | Promise<Store>> = {
  bytekeel,
  lmdb,
  'classic-level': classicLevel,
  'better-sqlite3': sqlite,
}

function bytekeel(folder: string): Store {
  const tree = PathTree.openSync(folder)
  return {
    load(keys: string[]): Promise<void> {
      for (const key of keys) tree.put(key, valueOf(key))
      return tree.flush()
    },
    get: (key: string): Buffer | undefined => tree.get(key),
    getMany: (keys: string[]): Promise<(Buffer | undefined)[]> => tree.getMany(keys),
    scan(): number {
      let count = 0
      for (const [key, value] of tree.entries()) count += checked(key, value)
      return count
    },
    list: (prefix: string): unknown[] => tree.list(prefix),
    commitAlone(key: string): void {
      tree.put(key, valueOf(key))
      tree.flushSync()
    },
    commitTogether(key: string): Promise<void> {
      tree.put(key, valueOf(key))
      return tree.flush()
    },
    close: (): Promise<void> => tree.close(),
  }
}

function lmdb(folder: string): Store {
  const db = openLmdb<Buffer, string>({ path: join(folder, 'data.mdb'), encoding: 'binary' })
  return {
    async load(keys: string[]): Promise<void> {
      db.transactionSync((): void => {
        for (const key of keys) db.putSync(key, valueOf(key))
      })
      await db.flushed
    },
    get: (key: string): Buffer | undefined => db.getBinary(key),
    borrow: (key: string): Buffer | undefined => db.getBinaryFast(key),
    scan(): number {
      let count = 0
      for (const { key, value } of db.getRange()) count += checked(key, value)
      return count
    },
    list: (prefix: string): string[] =>
      listBySeeking(prefix, (start: string, end: string): Iterable<string> => db.getKeys({ start, end })),
    commitAlone: (key: string): unknown => db.putSync(key, valueOf(key)),
    async commitTogether(key: string): Promise<void> {
      await db.put(key, valueOf(key))
      await db.flushed
    },
    close: (): Promise<void> => db.close(),
  }
}

async function classicLevel(folder: string): Promise<Store> {
  // Its cache is as large as ours.
  const db = new ClassicLevel<string, Buffer>(folder, { valueEncoding: 'buffer', cacheSize: 256 * 2 ** 20 })
  await db.open()
  const commit = (key: string): Promise<void> => db.put(key, valueOf(key), { sync: true })
  return {
    load(keys: string[]): Promise<void> {
      const batch = db.batch()
      for (const key of keys) batch.put(key, valueOf(key))
      return batch.write({ sync: true })
    },
    get: (key: string): Buffer | undefined => db.getSync(key),
    getMany: (keys: string[]): Promise<(Buffer | undefined)[]> => db.getMany(keys),
    async scan(): Promise<number> {
      const iterator = db.iterator({ highWaterMarkBytes: 2 ** 18 })
      let count = 0
      for (let entries; (entries = await iterator.nextv(1000)).length > 0;) {
        for (const [key, value] of entries) count += checked(key, value)
      }
      await iterator.close()
      return count
    },
    async list(prefix: string): Promise<string[]> {
      const [keys, items] = [db.keys({ gte: prefix, lt: past(prefix) }), [] as string[]]
      for await (const key of keys) {
        const end = key.indexOf('/', prefix.length) + 1
        items.push(end > 0 ? key.slice(0, end) : key)
        if (end > 0) keys.seek(past(key.slice(0, end)))
      }
      return items
    },
    commitAlone: commit,
    commitTogether: commit,
    close: (): Promise<void> => db.close(),
  }
}

function sqlite(folder: string): Store {
  const db = new Sqlite(join(folder, 'data.sqlite'))
  for (const pragma of ['journal_mode = WAL', 'synchronous = FULL', 'cache_size = -262144']) db.pragma(pragma)
  db.exec('create table if not exists t (key text primary key, value blob) without rowid')
  const put = db.prepare<[string, Buffer]>('insert or replace into t values (?, ?)')
  const get = db.prepare<[string], Buffer>('select value from t where key = ?').pluck()
  const all = db.prepare<[], [string, Buffer]>('select key, value from t order by key').raw()
  const keysIn = db
    .prepare<[string, string], string>('select key from t where key >= ? and key < ? order by key')
    .pluck()
  const commit = (key: string): unknown => put.run(key, valueOf(key))
  const commitAll = db.transaction((keys: string[]): void => keys.forEach(commit))
  // The callers of one tick share a transaction, as ours share a flush.
  let group: { keys: string[]; done: Promise<void> } | undefined
  const commitGroup = (): void => {
    const keys = group?.keys ?? []
    group = undefined
    commitAll(keys)
  }
  return {
    load: commitAll,
    get: (key: string): Buffer | undefined => get.get(key),
    scan(): number {
      let count = 0
      for (const [key, value] of all.iterate()) count += checked(key, value)
      return count
    },
    list: (prefix: string): string[] =>
      listBySeeking(prefix, (start: string, end: string): Iterable<string> => keysIn.iterate(start, end)),
    commitAlone: commit,
    commitTogether(key: string): Promise<void> {
      group ??= { keys: [], done: new Promise<void>(process.nextTick).then(commitGroup) }
      group.keys.push(key)
      return group.done
    },
    close: (): unknown => db.close(),
  }
}

function checked(key: string, value: Buffer): 1 {
  checkValue(key, value)
  return 1
}

/** One cursor serves a run of files. */
function listBySeeking(prefix: string, keysIn: (start: string, end: string) => Iterable<string>): string[] {
  const items: string[] = []
  seeking: for (let start = prefix; ;) {
    for (const key of keysIn(start, past(prefix))) {
      const end = key.indexOf('/', prefix.length) + 1
      items.push(end > 0 ? key.slice(0, end) : key)
      if (end === 0) continue
      start = past(key.slice(0, end))
      continue seeking
    }
    return items
  }
}

/** The character after a slash is a zero. */
function past(folder: string): string {
  return `${folder.slice(0, -1)}0`
}
