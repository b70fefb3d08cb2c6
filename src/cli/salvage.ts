// `salvage`: copies what is intact to a new store. That store cannot be opened until the copy is complete.

import {
  closeSync,
  existsSync,
  fsyncSync,
  mkdirSync,
  openSync,
  readdirSync,
  realpathSync,
  renameSync,
  rmdirSync,
  rmSync,
  statSync,
} from 'node:fs'
import { basename, dirname, join, resolve, sep } from 'node:path'

import { AppendLog } from '../log/append-log'
import { BytekeelError } from '../runtime/errors'
import { PathTree } from '../tree/path-tree'
import { UsageError } from './commands'
import { intactEntries } from './intact-entries'
import { intactRecords } from './intact-records'
import type { Output } from './output'
import { Reading } from './reading'
import { checkKind } from './recognise'

export async function salvage(output: Output, path: string, outPath: string): Promise<void> {
  const [kind, out] = [checkKind(path, 'log', 'tree'), realPathOf(resolve(outPath))]
  if ((out + sep).startsWith(realpathSync(path) + sep)) throw new UsageError('OUT must lie outside PATH')
  if (!isVacant(out)) throw new BytekeelError('ERR_EXISTS', `${out} is neither missing nor an empty folder`)

  // Build the copy inside OUT: OUT may be the mount point of another disk, and a rename cannot cross disks.
  const [reading, unfinished] = [new Reading(output, `Salvaging the ${kind}`), join(out, 'unfinished')]
  const made = mkdirSync(unfinished, { recursive: true })
  try {
    if (kind === 'log') copyLog(path, unfinished, reading)
    else copyTree(path, unfinished, reading)
  } catch (error) {
    rmSync(made ?? unfinished, { recursive: true })
    throw error
  }
  moveUp(unfinished, `${kind}.meta`)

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

/** Resolves links in a path whose last parts may be missing. */
function realPathOf(path: string): string {
  return existsSync(path) ? realpathSync(path) : join(realPathOf(dirname(path)), basename(path))
}

function isVacant(path: string): boolean {
  return (
    !existsSync(path) ||
    (statSync(path).isDirectory() &&
      readdirSync(path).every((name: string): boolean => name === 'lost+found'))
  )
}

/** Moves a folder's contents to its parent. `last` goes last, since the store does not open without that file. */
function moveUp(folder: string, last: string): void {
  const parent = dirname(folder)
  for (const names of [readdirSync(folder).filter((name: string): boolean => name !== last), [last]]) {
    for (const name of names) renameSync(join(folder, name), join(parent, name))
    const descriptor = openSync(parent, 'r')
    fsyncSync(descriptor)
    closeSync(descriptor)
  }
  rmdirSync(folder)
}
