// `import-level`: copies a LevelDB database to a new tree, through the classic-level that the user has installed.

import type { Buffer } from 'node:buffer'
import { existsSync } from 'node:fs'
import { createRequire } from 'node:module'
import { join, resolve } from 'node:path'

import { BytekeelError } from '../runtime/errors'
import { PathTree } from '../tree/path-tree'
import { escapeBytes } from './escape'
import { buildStore } from './new-store'
import { countOf, type Output } from './output'
import { Reading } from './reading'

type Entry = [key: Buffer, value: Buffer]

/** What this needs of a ClassicLevel. */
interface LevelDb {
  open(): Promise<void>
  iterator(options: object): { nextv(size: number): Promise<Entry[]> }
  close(): Promise<void>
}

type LevelDbClass = new (location: string, options: object) => LevelDb

const ENTRIES_PER_READ = 4096
const BYTES_PER_READ = 2 ** 20
const SHOWN_KEY_BYTES = 60

export async function importLevel(output: Output, from: string, to: string): Promise<void> {
  if (!existsSync(join(from, 'CURRENT'))) {
    const code = existsSync(from) ? 'ERR_UNSUPPORTED_FORMAT' : 'ERR_NOT_FOUND'
    throw new BytekeelError(code, `${from} holds no LevelDB database`, { path: from })
  }
  const ClassicLevel = loadClassicLevel()
  const reading = new Reading(output, 'Importing')
  const out = await buildStore('tree', ['FROM', from], ['TO', to], async (folder: string): Promise<void> => {
    const source = new ClassicLevel(from, {
      createIfMissing: false,
      keyEncoding: 'buffer',
      valueEncoding: 'buffer',
    })
    try {
      await source.open()
      await copy(source, folder, reading, output)
    } catch (error) {
      throw explain(error as Error, from)
    } finally {
      await source.close()
    }
  })
  await output.report({ from: resolve(from), to: out, keys: reading.count, bytes: reading.bytes }, [
    `Copied ${reading.describe('key')}, to ${out}.`,
  ])
}

async function copy(source: LevelDb, folder: string, reading: Reading, output: Output): Promise<void> {
  using tree = PathTree.openSync(folder, { cacheBytes: 64 * 2 ** 20 })
  const iterator = source.iterator({ highWaterMarkBytes: BYTES_PER_READ })
  for (let entries; (entries = await iterator.nextv(ENTRIES_PER_READ)).length > 0;) {
    for (const [key, value] of entries) {
      put(tree, key, value)
      reading.count++
      reading.bytes += key.length + value.length
    }
    // LevelDB does not know how many keys it has, so there is no share to show.
    output.showProgress(`Importing: ${reading.describe('key')}`)
  }
  if (tree.size !== reading.count)
    throw new BytekeelError('ERR_CORRUPT', `LevelDB gave ${countOf(reading.count - tree.size, 'key')} twice`)
}

function put(tree: PathTree, key: Buffer, value: Buffer): void {
  try {
    tree.put(key, value)
  } catch (error) {
    if (!(error instanceof BytekeelError) || error.code !== 'ERR_DATA_TOO_LARGE') throw error
    const start = escapeBytes(key.subarray(0, SHOWN_KEY_BYTES))
    throw new BytekeelError(
      error.code,
      `the entry whose key starts with '${start}' does not fit: ${error.message}`,
    )
  }
}

/** Looks from the current folder first, since `npx` may run this from a copy that lies elsewhere. */
function loadClassicLevel(): LevelDbClass {
  for (const load of [createRequire(join(process.cwd(), 'index.js')), createRequire(__filename)]) {
    for (const [name, className] of [
      ['classic-level', 'ClassicLevel'],
      ['level', 'Level'],
    ]) {
      try {
        return (load(name) as Record<string, LevelDbClass>)[className]
      } catch (error) {
        if ((error as NodeJS.ErrnoException).code !== 'MODULE_NOT_FOUND') throw error
      }
    }
  }
  throw new BytekeelError(
    'ERR_NOT_FOUND',
    "this needs classic-level; run it in your project, or after 'npm install classic-level'",
  )
}

function explain(error: Error, path: string): Error {
  if (error instanceof BytekeelError) return error
  const { code, message } = (error.cause ?? error) as NodeJS.ErrnoException
  if (code === 'LEVEL_LOCKED')
    return new BytekeelError('ERR_LOCKED', `${path} is in use; stop its program first`, { path })
  return new BytekeelError(
    code === 'LEVEL_CORRUPTION' ? 'ERR_CORRUPT' : 'ERR_IO',
    `LevelDB says: ${message}`,
    { path },
  )
}
