// Small records, each durable before its caller goes on.

import { closeSync, constants, fdatasyncSync, openSync, writeSync } from 'node:fs'
import { open } from 'node:fs/promises'
import { join } from 'node:path'
import { setImmediate } from 'node:timers/promises'

import { AppendLog, type LogOptions } from 'bytekeel'

import type { Context } from '../context'
import { printRates } from '../report'
import {
  compareShared,
  compareThreads,
  SHARED,
  contest,
  type Contestant,
  onBothPaths,
  oneByOne,
  sideBySide,
  recordOf,
} from '../contest'
import { checkFile, checkLog } from './check'

const RECORD = recordOf(256)
const ALONE_COUNT = 2000
const CALLERS = 64

export async function commits(context: Context): Promise<void> {
  const alone = await contest(context, {
    ...onBothPaths(oursAlone),
    [SHARED]: oursAlone({ shared: true }),
    fs: fsAlone,
  })
  const together = await contest(context, {
    ...onBothPaths(oursTogether),
    [SHARED]: oursTogether({ shared: true }),
    fs: fsGrouped,
  })
  printRates('Durable records of 256 B', 'a second', { 'one caller': alone, '64 callers': together })
  context.scorecard.compare('put + flushSync / writeSync + fdatasyncSync', alone.bytekeel, alone.fs, {
    atLeast: 1,
  })
  compareThreads(context, 'put + flushSync', alone)
  compareShared(context, 'put + flushSync', alone)
  context.scorecard.compare('64 callers: append / grouped fs', together.bytekeel, together.fs, {
    atLeast: 1.3,
  })
  compareThreads(context, '64 callers', together)
  compareShared(context, '64 callers', together)
}

function oursAlone(options: LogOptions): Contestant {
  return async (folder: string): Promise<number> => {
    using log = AppendLog.openSync(folder, options)
    const rate = await oneByOne(ALONE_COUNT, (): void => {
      log.put(RECORD)
      log.flushSync()
    })
    checkLog(folder, RECORD, ALONE_COUNT)
    return rate
  }
}

async function fsAlone(folder: string): Promise<number> {
  const fd = openSync(join(folder, 'file'), 'a')
  const rate = await oneByOne(ALONE_COUNT, (): void => {
    writeSync(fd, RECORD)
    fdatasyncSync(fd)
  })
  closeSync(fd)
  checkFile(folder, RECORD, ALONE_COUNT)
  return rate
}

function oursTogether(options: LogOptions): Contestant {
  return async (folder: string): Promise<number> => {
    using log = AppendLog.openSync(folder, options)
    const rate = await sideBySide(CALLERS, 1500 * CALLERS, (): Promise<number> => log.append(RECORD))
    checkLog(folder, RECORD, 1500 * CALLERS)
    return rate
  }
}

async function fsGrouped(folder: string): Promise<number> {
  const rate = await groupedWriter(folder, RECORD, CALLERS, 1500 * CALLERS)
  checkFile(folder, RECORD, 1500 * CALLERS)
  return rate
}

/** All the records of a tick go in one synchronous write to the device. */
export async function groupedWriter(
  folder: string,
  record: Buffer,
  callers: number,
  count: number,
): Promise<number> {
  const { O_APPEND, O_CREAT, O_DSYNC, O_WRONLY } = constants
  await using file = await open(join(folder, 'file'), O_WRONLY | O_CREAT | O_APPEND | O_DSYNC)
  const group: Buffer[] = []
  let written: Promise<unknown> = Promise.resolve()
  const writeGroup = (): Promise<unknown> => file.write(Buffer.concat(group.splice(0)))
  return await sideBySide(callers, count, (): Promise<unknown> => {
    if (group.push(record) === 1) written = Promise.all([written, setImmediate()]).then(writeGroup)
    return written
  })
}
