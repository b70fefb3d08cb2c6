// `salvage`: copies what is intact to a new store, which gets its name only once it is whole.

import {
  closeSync,
  existsSync,
  fsyncSync,
  mkdirSync,
  openSync,
  readdirSync,
  renameSync,
  rmSync,
} from 'node:fs'
import { dirname, resolve, sep } from 'node:path'

import { AppendLog, BytekeelError, PathTree } from '../../index'
import { UsageError } from './commands'
import { intactEntries } from './intact-entries'
import { intactRecords } from './intact-records'
import type { Output } from './output'
import { Reading } from './reading'
import { checkKind } from './recognise'

export async function salvage(output: Output, path: string, outPath: string): Promise<void> {
  const [kind, out] = [checkKind(path, 'log', 'tree'), resolve(outPath)]
  const unfinished = `${out}.unfinished`
  if (out.startsWith(resolve(path) + sep)) throw new UsageError('OUT must lie outside PATH')
  if (existsSync(out) && readdirSync(out).length > 0)
    throw new BytekeelError('ERR_EXISTS', `${out} holds files already`)
  if (existsSync(unfinished))
    throw new BytekeelError(
      'ERR_EXISTS',
      `${unfinished} is left from a salvage that was cut short; remove it`,
    )

  const reading = new Reading(output, `Salvaging the ${kind}`)
  mkdirSync(unfinished, { recursive: true })
  try {
    if (kind === 'log') copyLog(path, unfinished, reading)
    else copyTree(path, unfinished, reading)
  } catch (error) {
    rmSync(unfinished, { recursive: true })
    throw error
  }
  renameDurably(unfinished, out)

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

function renameDurably(from: string, to: string): void {
  renameSync(from, to)
  const folder = openSync(dirname(to), 'r')
  fsyncSync(folder)
  closeSync(folder)
}
