// Reading a million small records back, from the page cache.

import assert from 'node:assert/strict'
import { once } from 'node:events'
import { createReadStream, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { createInterface } from 'node:readline'

import { AppendLog, type LogOptions } from 'bytekeel'

import type { Context } from '../context'
import { printRates } from '../report'
import { compareThreads, contest, type Contestant, onBothPaths, perSecond, recordOf } from '../contest'

const RECORD = recordOf(128)
const COUNT = 1e6
const CHECKED_AT = 126

export async function replay(context: Context): Promise<void> {
  const { folder } = context
  using written = AppendLog.openSync(join(folder, 'replayed'))
  for (let index = 0; index < COUNT; index++) written.put(RECORD)
  written.closeSync()
  const file = join(folder, 'lines')
  writeFileSync(file, Buffer.alloc(COUNT * RECORD.length, RECORD), { flush: true })

  const rates = await contest(context, {
    ...onBothPaths((options: LogOptions): Contestant =>
      checked((): number => sumOfRecords(written.path, options)),
    ),
    "readline, 'line' events": checked((): Promise<number> => sumOfLines(file)),
  })
  printRates('Replay', 'million records a second', { '128 B': rates })
  context.scorecard.compare('replay / readline', rates.bytekeel, rates["readline, 'line' events"], {
    atLeast: 3,
  })
  compareThreads(context, 'replay', rates)
}

function checked(sum: () => number | Promise<number>): Contestant {
  return (): Promise<number> =>
    perSecond(COUNT / 1e6, async (): Promise<void> => assert.equal(await sum(), COUNT * RECORD[CHECKED_AT]))
}

function sumOfRecords(folder: string, options: LogOptions): number {
  using log = AppendLog.openSync(folder, options)
  return sumOf(log)
}

function sumOf(log: AppendLog): number {
  let sum = 0
  for (const { data } of log.records()) sum += data[CHECKED_AT]
  return sum
}

async function sumOfLines(file: string): Promise<number> {
  let sum = 0
  const lines = createInterface({ input: createReadStream(file), crlfDelay: Infinity })
  await once(
    lines.on('line', (line: string): void => void (sum += line.charCodeAt(CHECKED_AT))),
    'close',
  )
  return sum
}
