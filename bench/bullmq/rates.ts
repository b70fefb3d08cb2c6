// BullMQ on a shared tree, beside the same BullMQ on Redis.

import assert from 'node:assert/strict'
import type { ChildProcess } from 'node:child_process'
import { setTimeout as sleep } from 'node:timers/promises'

import type { Job } from 'bullmq'

import { end, nowUs, run, serve, start } from '../children'
import { contest, type Contestant, perSecond, type Rates, sideBySide } from '../contest'
import type { Context } from '../context'
import { median, printRates } from '../report'
import { at, CEILING, classesOf, DATA, type Place } from './backends'

type Measure = (place: Place) => Promise<number>

const BULK = Array.from({ length: 1000 }, (): { name: string; data: object } => ({
  name: 'mail',
  data: DATA,
}))
const WORKED_JOBS = 30_000
const DELAYS = 1500

export async function bullmq(context: Context): Promise<void> {
  const race = (measure: Measure, sync: boolean, backends: string[]): Promise<Rates> => {
    const entry = (backend: string): [string, Contestant] => [
      backend,
      (folder: string): Promise<number> => at(backend, folder, sync, measure),
    ]
    return contest(
      { ...context, rounds: Math.min(context.rounds, 5) },
      Object.fromEntries(backends.map(entry)),
    )
  }
  const columns: Record<string, Rates> = {}
  for (const [work, measure, atLeast] of [
    ['add, one caller', adding(1, 5000), 6],
    ['add, 64 callers', adding(64, 20_000), 2],
    ['addBulk', addingInBulk, 3],
    ['one worker', working(1), 2],
    ['two workers', working(2), 2],
    ['add, 64 callers, sync', adding(64, 10_000), 1.5],
  ] as const) {
    const rates = (columns[work] = await race(measure, work.endsWith('sync'), ['bytekeel', 'Redis', CEILING]))
    context.scorecard.compare(`BullMQ, ${work}: bytekeel / Redis`, rates.bytekeel, rates.Redis, { atLeast })
  }
  printRates('BullMQ', 'jobs a second', columns)
  const delays = await race(delayToHandler, false, ['bytekeel', 'Redis'])
  context.scorecard.compare('BullMQ, from add to handler: bytekeel / Redis', delays.bytekeel, delays.Redis, {
    atMost: 0.5,
  })
  printRates("BullMQ, from add to another process's idle worker", 'µs', { median: delays })
}

function adding(callers: number, count: number): Measure {
  return async (place: Place): Promise<number> => {
    const queue = new (classesOf(place).Queue)('q', place)
    await queue.getVersion()
    const rate = await sideBySide(callers, count, (): Promise<unknown> => queue.add('mail', DATA))
    assert.equal(await queue.getWaitingCount(), count)
    return queue.close().then((): number => rate)
  }
}

async function addingInBulk(place: Place, count: number = 20_000): Promise<number> {
  const queue = new (classesOf(place).Queue)('q', place)
  await queue.getVersion()
  const rate = await perSecond(count, async (): Promise<void> => {
    for (let added = 0; added < count; added += BULK.length) await queue.addBulk(BULK)
  })
  assert.equal(await queue.getWaitingCount(), count)
  return queue.close().then((): number => rate)
}

function working(processes: number): Measure {
  return async (place: Place): Promise<number> => {
    await addingInBulk(place, WORKED_JOBS)
    const children = await Promise.all(
      Array.from({ length: processes }, (): Promise<ChildProcess> =>
        start(__filename, 'work', JSON.stringify(place)),
      ),
    )
    const most = place.backend === CEILING ? WORKED_JOBS / processes : WORKED_JOBS
    const rate = await perSecond(WORKED_JOBS, async (): Promise<void> => {
      const counts = await Promise.all(
        children.map((child: ChildProcess): Promise<number> => run(child, most)),
      )
      assert.equal(
        counts.reduce((a: number, b: number): number => a + b),
        WORKED_JOBS,
      )
    })
    return Promise.all(children.map(end)).then((): number => rate)
  }
}

async function delayToHandler(place: Place): Promise<number> {
  const [queue, child] = [
    new (classesOf(place).Queue)('q', place),
    await start(__filename, 'listen', JSON.stringify(place)),
  ]
  const delays = run<number[]>(child, DELAYS)
  for (let index = 0; index < DELAYS; index++)
    await sleep(2).then((): unknown => queue.add('mail', { ...DATA, addedAt: nowUs() }))
  const typical = median((await delays).slice(DELAYS / 2))
  return Promise.all([queue.close(), end(child)]).then((): number => typical)
}

/** To `work` is to go on until the queue is empty. */
async function beWorker(role: string, place: Place): Promise<void> {
  const delays: number[] = []
  const handle = async ({ data }: Job): Promise<unknown> =>
    role === 'listen' && delays.push(nowUs() - data.addedAt)
  const worker = new (classesOf(place).Worker)('q', handle, {
    ...place,
    concurrency: role === 'work' ? 50 : 1,
    autorun: false,
  })
  await worker.waitUntilReady()
  process.on('disconnect', (): never => process.exit())
  serve(
    (most: number): Promise<unknown> =>
      new Promise((resolve: (result: unknown) => void): void => {
        let count = 0
        worker.on('completed', (): unknown => ++count === most && resolve(role === 'work' ? count : delays))
        if (role === 'work')
          worker.once('drained', (): unknown => worker.close().then((): void => resolve(count)))
        void worker.run()
      }),
  )
}

if (require.main === module) void beWorker(process.argv[2], JSON.parse(process.argv[3]))
