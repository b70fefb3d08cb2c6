// Many records, and one sync at the end.

import assert from 'node:assert/strict'
import { once } from 'node:events'
import { closeSync, createWriteStream, fdatasyncSync, openSync, readFileSync, writeSync } from 'node:fs'
import { join } from 'node:path'

import { AppendLog, type LogOptions } from 'bytekeel'
import { SonicBoom } from 'sonic-boom'

import type { Context } from '../context'
import { printRates, sizeLabel } from '../report'
import { figuresOf } from '../rust'
import {
  compareShared,
  compareThreads,
  SHARED,
  contest,
  type Contestant,
  onBothPaths,
  perSecond,
  type Rates,
  recordOf,
} from '../contest'
import { checkLog } from './check'

const TOTAL_BYTES = 2 ** 28
const GB = TOTAL_BYTES / 1e9
const ONE_BY_ONE = 'writeSync for each record'
const IN_BATCHES = 'bytekeel, putMany of 100'
const LIMIT = 'plain direct writes'

export async function streaming(context: Context): Promise<void> {
  const columns: Record<string, Rates> = {}
  for (const size of [128, 4096, 65_536]) {
    const record = recordOf(size)
    const rates = await contest(context, {
      ...onBothPaths((options: LogOptions): Contestant => putting(record, options)),
      [SHARED]: putting(record, { shared: true }),
      [IN_BATCHES]: puttingMany(record),
      'sonic-boom': toFile(record, bySonicBoom),
      'fs.WriteStream': toFile(record, byWriteStream),
      [ONE_BY_ONE]: toFile(record, byWriteSync),
      [LIMIT]: (folder: string): number =>
        figuresOf('bytekeel-io', 'direct_limit', [folder, TOTAL_BYTES, 2 ** 20, 4])[0],
      'the same, synced every 10 ms': (folder: string): number =>
        figuresOf('bytekeel-io', 'direct_limit', [folder, TOTAL_BYTES, 2 ** 20, 4, 10])[0],
    })
    const work = `put, ${sizeLabel(size)}`
    const faster = rates['sonic-boom'].map((rate: number, round: number): number =>
      Math.max(rate, rates['fs.WriteStream'][round]),
    )
    context.scorecard.compare(`${work} / the faster peer`, rates.bytekeel, faster, {
      atLeast: size === 128 ? 1.3 : 1,
    })
    const [peer, atLeast] = size === 128 ? [ONE_BY_ONE, 5] : [LIMIT, 0.85]
    context.scorecard.compare(`${work} / ${peer}`, rates.bytekeel, rates[peer], { atLeast })
    compareThreads(context, work, rates)
    compareShared(context, work, rates)
    if (size === 128)
      context.scorecard.compare('putMany, 128 B / sonic-boom', rates[IN_BATCHES], rates['sonic-boom'], {
        atLeast: 2,
      })
    columns[sizeLabel(size)] = rates
  }
  printRates('Streaming, one sync at the end', 'GB/s', columns)
}

function putting(record: Buffer, options: LogOptions): Contestant {
  return async (folder: string): Promise<number> => {
    using log = AppendLog.openSync(folder, options)
    const count = TOTAL_BYTES / record.length
    const rate = await perSecond(GB, (): Promise<void> => {
      for (let index = 0; index < count; index++) log.put(record)
      return log.flush()
    })
    checkLog(folder, record, count)
    return rate
  }
}

function puttingMany(record: Buffer): Contestant {
  return async (folder: string): Promise<number> => {
    using log = AppendLog.openSync(folder)
    const [count, batch] = [TOTAL_BYTES / record.length, Array<Buffer>(100).fill(record)]
    const rate = await perSecond(GB, (): Promise<void> => {
      for (let left = count; left > 0; left -= 100) log.putMany(left < 100 ? batch.slice(0, left) : batch)
      return log.flush()
    })
    checkLog(folder, record, count)
    return rate
  }
}

function toFile(record: Buffer, write: (fd: number, record: Buffer) => Promise<unknown>): Contestant {
  return async (folder: string): Promise<number> => {
    const file = join(folder, 'file')
    const fd = openSync(file, 'w')
    const rate = await perSecond(GB, (): Promise<unknown> => write(fd, record))
    assert(readFileSync(file).equals(Buffer.alloc(TOTAL_BYTES, record)))
    return rate
  }
}

/** Its fastest set-up here: synchronous, on Buffers, gathering only small records. It syncs as it ends. */
function bySonicBoom(fd: number, record: Buffer): Promise<unknown> {
  const minLength = record.length < 65_536 ? 2 ** 18 : 4096
  const stream = new SonicBoom({ fd, sync: true, contentMode: 'buffer', minLength, maxWrite: 2 ** 20 })
  for (let bytes = 0; bytes < TOTAL_BYTES; bytes += record.length) stream.write(record as unknown as string)
  stream.end()
  return once(stream, 'close')
}

/** The one peer whose records survive a kill, as ours do. */
async function byWriteSync(fd: number, record: Buffer): Promise<void> {
  for (let bytes = 0; bytes < TOTAL_BYTES; bytes += record.length) writeSync(fd, record)
  fdatasyncSync(fd)
  closeSync(fd)
}

async function byWriteStream(fd: number, record: Buffer): Promise<unknown> {
  const stream = createWriteStream('', {
    fd,
    highWaterMark: record.length < 4096 ? 2 ** 20 : 2 ** 22,
    flush: true,
  })
  for (let bytes = 0; bytes < TOTAL_BYTES; bytes += record.length)
    if (!stream.write(record)) await once(stream, 'drain')
  return once(stream.end(), 'close')
}
