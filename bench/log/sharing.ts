// One log that several processes write, beside one file that they all append to.

import assert from 'node:assert/strict'
import type { ChildProcess } from 'node:child_process'
import { closeSync, fdatasyncSync, openSync, writeSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'

import { AppendLog } from 'bytekeel'

import { end, nowUs, run, serve, start } from '../children'
import { contest, type Contestant, perSecond, recordOf, sideBySide } from '../contest'
import type { Context } from '../context'
import { printRates } from '../report'
import { checkFile, checkLog } from './check'
import { groupedWriter } from './commits'

const PROCESSES = 4
const CALLERS = 16
const [LINE, RECORD] = [recordOf(128), recordOf(256)]
const FOLLOWED_COUNT = 1000

/** Each opens what it needs, and returns the work that is timed. */
const WORKS = {
  put(folder: string, count: number): () => Promise<unknown> {
    const log = AppendLog.openSync(folder, { shared: true })
    return (): Promise<void> => {
      for (let index = 0; index < count; index++) log.put(LINE)
      return log.flush()
    }
  },
  writeSync(folder: string, count: number): () => Promise<unknown> {
    const fd = openSync(join(folder, 'file'), 'a')
    return async (): Promise<void> => {
      for (let index = 0; index < count; index++) writeSync(fd, LINE)
      fdatasyncSync(fd)
      closeSync(fd)
    }
  },
  append(folder: string, count: number): () => Promise<unknown> {
    const log = AppendLog.openSync(folder, { shared: true })
    return (): Promise<number> => sideBySide(CALLERS, count, (): Promise<number> => log.append(RECORD))
  },
  groupedFs(folder: string, count: number): () => Promise<unknown> {
    return (): Promise<number> => groupedWriter(folder, RECORD, CALLERS, count)
  },
  /** It gives the time at which each flush has returned. */
  commitSlowly(folder: string, count: number): () => Promise<unknown> {
    const log = AppendLog.openSync(folder, { shared: true })
    return async (): Promise<number[]> => {
      const times: number[] = []
      for (let index = 0; index < count; index++) {
        await sleep(1)
        log.put(RECORD)
        log.flushSync()
        times.push(nowUs())
      }
      return times
    }
  },
}

type Work = keyof typeof WORKS

export async function sharing(context: Context): Promise<void> {
  const putting = await contest(context, {
    bytekeel: together('put', 500_000, LINE),
    fs: together('writeSync', 100_000, LINE),
  })
  const appending = await contest(context, {
    bytekeel: together('append', 1500 * CALLERS, RECORD),
    fs: together('groupedFs', 1500 * CALLERS, RECORD),
  })
  printRates('Four processes on one log', 'records a second', {
    'put of 128 B': putting,
    'append of 256 B, 16 callers each': appending,
  })
  const { scorecard } = context
  scorecard.compare('four processes: put / writeSync', putting.bytekeel, putting.fs, { atLeast: 4 })
  scorecard.compare('four processes: append / grouped fs', appending.bytekeel, appending.fs, { atLeast: 1.5 })

  const delays = await contest(context, {
    'a writer': following({ shared: true }),
    'read-only': following({ readOnly: true }),
  })
  printRates("From a commit to another process's follower", 'its opener', { 'median, µs': delays })
  for (const [opener, samples] of Object.entries(delays))
    scorecard.limit(`from a commit to a follower (${opener}), µs`, samples, 200)
}

function together(work: Work, count: number, record: Buffer): Contestant {
  return async (folder: string): Promise<number> => {
    const children = await Promise.all(
      Array.from({ length: PROCESSES }, (): Promise<ChildProcess> => start(__filename, work, folder, count)),
    )
    const rate = await perSecond(PROCESSES * count, (): Promise<unknown> => Promise.all(children.map(run)))
    await Promise.all(children.map(end))
    ;(work === 'put' || work === 'append' ? checkLog : checkFile)(folder, record, PROCESSES * count)
    return rate
  }
}

function following(options: { shared?: boolean; readOnly?: boolean }): Contestant {
  return async (folder: string): Promise<number> => {
    const writer = await start(__filename, 'commitSlowly', folder, FOLLOWED_COUNT)
    using log = AppendLog.openSync(folder, options)
    const [committed, arrivals]: [Promise<number[]>, number[]] = [run(writer), []]
    for await (const { data } of log.follow()) {
      if (arrivals.push(nowUs()) === FOLLOWED_COUNT) break
      assert(data.equals(RECORD))
    }
    const delays = (await committed).map((time: number, index: number): number => arrivals[index] - time)
    await end(writer)
    return delays.toSorted((left: number, right: number): number => left - right)[FOLLOWED_COUNT / 2]
  }
}

if (require.main === module) serve(WORKS[process.argv[2] as Work](process.argv[3], Number(process.argv[4])))
