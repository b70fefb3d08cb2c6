// A gigabyte under UUIDs through Level, with default options: the load, cold reads, and a clear.

import assert from 'node:assert/strict'

import type { AbstractLevel } from 'abstract-level'
import { BytekeelLevel } from 'bytekeel/level'
import { ClassicLevel } from 'classic-level'

import { perSecond, sideBySide } from '../contest'
import type { Context } from '../context'
import { printRates } from '../report'
import { checkValue, keyOf, scrambled, valueOf } from './hashed'
import { contestApart, deviceBytes, dropFromPageCache, type Figures, report } from './own-process'

type Level = AbstractLevel<string | Buffer | Uint8Array, string, Buffer>

const [KEYS, VALUE_BYTES, BATCH, COLD_GETS] = [1_000_000, 1000, 100, 20_000]
const [LOAD, PACE, WRITTEN] = ['load, thousands a second', 'last tenth / second tenth', 'GB written']
const HOLDS = ['longest hold in the load, ms', 'in cold reads', 'in clear']
const CLASSES = { bytekeel: BytekeelLevel, 'classic-level': ClassicLevel }

export async function levelLoad(context: Context): Promise<void> {
  const rows = await contestApart(context, __filename, Object.keys(CLASSES))
  printRates('Level, 1 GB under UUIDs', '', rows)
  const { scorecard } = context
  const against = (row: string): [number[], number[]] => [rows[row].bytekeel, rows[row]['classic-level']]
  scorecard.compare('Level: load / classic-level', ...against(LOAD), { atLeast: 1.5 })
  scorecard.compare('Level: bytes written / classic-level', ...against(WRITTEN), { atMost: 1 })
  scorecard.compare(
    `Level: ${PACE}`,
    rows[PACE].bytekeel,
    rows[PACE].bytekeel.map((): number => 1),
    { atLeast: 0.5 },
  )
  const longest = (_: number, round: number): number =>
    Math.max(...HOLDS.map((row: string): number => rows[row].bytekeel[round]))
  scorecard.limit('Level: longest hold of the event loop, ms', rows[LOAD].bytekeel.map(longest), 50)
}

/** The longest time between two runs of a timer of one millisecond. */
async function longestHoldIn(work: () => Promise<unknown>): Promise<number> {
  let [last, longest] = [performance.now(), 0]
  const look = (): void => {
    longest = Math.max(longest, performance.now() - last)
    last = performance.now()
  }
  const timer = setInterval(look, 1)
  await work()
  look()
  clearInterval(timer)
  return longest
}

async function loadTenth(db: Level, tenth: number): Promise<void> {
  for (let index = (tenth * KEYS) / 10; index < ((tenth + 1) * KEYS) / 10;) {
    const batch = db.batch()
    for (const end = index + BATCH; index < end; index++) batch.put(keyOf(index), valueOf(index, VALUE_BYTES))
    await batch.write({ sync: index === KEYS } as object)
  }
}

async function measure(name: string, folder: string): Promise<Figures> {
  const db = new CLASSES[name as 'bytekeel']<string, Buffer>(folder, {
    valueEncoding: 'buffer',
  }) as unknown as Level
  await db.open()
  const rates: number[] = []
  const inLoad = await longestHoldIn(async (): Promise<void> => {
    for (let tenth = 0; tenth < 10; tenth++)
      rates.push(await perSecond(KEYS / 10, (): Promise<void> => loadTenth(db, tenth)))
  })
  await db.close()
  const written = deviceBytes('write')

  dropFromPageCache(folder)
  await db.open()
  let gets = 0
  const inReads = await longestHoldIn(async (): Promise<void> => {
    gets = await sideBySide(16, COLD_GETS, async (pick: number): Promise<void> => {
      const index = scrambled(pick) % KEYS
      checkValue(await db.get(keyOf(index)), index, VALUE_BYTES)
    })
    assert.equal((await db.values({ gte: '8', limit: COLD_GETS }).all()).length, COLD_GETS)
  })
  let cleared = 0
  const inClear = await longestHoldIn(async (): Promise<void> => {
    cleared = await perSecond(1, (): Promise<void> => db.clear({ gte: '4', lt: '8' }))
  })
  assert.deepEqual(await db.keys({ gte: '4', lt: '8' }).all(), [])
  await db.close()
  return {
    [LOAD]: 10 / rates.reduce((time: number, rate: number): number => time + 1e3 / rate, 0),
    [PACE]: rates[9] / rates[1],
    [WRITTEN]: written / 1e9,
    'cold gets by 16 callers, thousands a second': gets / 1e3,
    'clear of a quarter, ms': 1e3 / cleared,
    ...Object.fromEntries(
      [inLoad, inReads, inClear].map((hold: number, at: number): [string, number] => [HOLDS[at], hold]),
    ),
  }
}

if (require.main === module) report(measure)
