// `salvage`: copies what is intact to a new store. That store cannot be opened until the copy is complete.

import { resolve } from 'node:path'

import { AppendLog } from '../log/append-log'
import { PathTree } from '../tree/path-tree'
import { intactEntries } from './intact-entries'
import { intactRecords } from './intact-records'
import { buildStore } from './new-store'
import type { Output } from './output'
import { Reading } from './reading'
import { checkKind } from './recognise'

export async function salvage(output: Output, path: string, outPath: string): Promise<void> {
  const kind = checkKind(path, 'log', 'tree')
  const [reading, copy] = [new Reading(output, `Salvaging the ${kind}`), kind === 'log' ? copyLog : copyTree]
  const out = await buildStore(kind, ['PATH', path], ['OUT', outPath], (folder: string): void =>
    copy(path, folder, reading),
  )

  const { count, bytes, losses } = reading
  const noun = kind === 'log' ? 'record' : 'key'
  await output.report({ kind, path: resolve(path), out, [`${noun}s`]: count, bytes, losses }, [
    `Copied ${reading.describe(noun)}, to ${out}.${kind === 'log' ? ' They have new addresses there.' : ''}`,
    ...(losses.length > 0 ? reading.lossLines() : ['Nothing was lost.']),
  ])
}

function copyLog(path: string, out: string, reading: Reading): void {
  const records = intactRecords(path, reading)
  using log = AppendLog.openSync(out, { flushIntervalMs: Infinity })
  for (const record of records) log.put(record)
}

function copyTree(path: string, out: string, reading: Reading): void {
  const entries = intactEntries(path, reading)
  using tree = PathTree.openSync(out, { flushIntervalMs: Infinity, cacheBytes: 32 * 2 ** 20 })
  for (const [key, value] of entries) tree.put(key, value)
}
