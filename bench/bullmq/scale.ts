// BullMQ on a shared tree: what idle workers cost, how soon a death is noticed, and a queue of ten million jobs.

import assert from 'node:assert/strict'
import type { ChildProcess } from 'node:child_process'
import { once } from 'node:events'
import { readdirSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { monitorEventLoopDelay } from 'node:perf_hooks'
import { setTimeout as sleep } from 'node:timers/promises'

import { withBackend } from 'bullmq'
import { createBytekeelBackend } from 'bytekeel/bullmq'

import { end, run, serve, start } from '../children'
import { perSecond } from '../contest'
import type { Context } from '../context'
import { figure, median, printTable, withSpread } from '../report'
import { DATA } from './backends'

const { Queue, Worker } = withBackend(createBytekeelBackend)
const MIB = 2 ** 20
const IDLE_MS = 15_000
const BULK = Array.from({ length: 200 }, (): { name: string; data: object } => ({ name: 'mail', data: DATA }))

export async function bullmqIdle({ scorecard, folder, rounds }: Context): Promise<void> {
  const idlers = await Promise.all(
    Array.from({ length: 16 }, (): Promise<ChildProcess> => start(__filename, join(folder, 'idle'))),
  )
  // V8 tidies a heap some seconds after it has become idle.
  await sleep(IDLE_MS)
  const share = (await Promise.all(idlers.map((child: ChildProcess): Promise<number> => run(child)))).reduce(
    (a: number, b: number): number => a + b,
  )
  await Promise.all(idlers.map(end))
  const delays: number[] = []
  for (let round = 0; round < rounds; round++)
    delays.push(await msUntilOfferedAgain(join(folder, `death${round}`), 97 * round))
  scorecard.limit('16 idle workers, % of a core', [share], 2)
  scorecard.limit("a killed worker's job is offered again, ms at worst", [Math.max(...delays)], 1000)
  printTable('BullMQ, idle and dead workers', [
    ['16 idle processes, % of a core together', "ms until a killed worker's job starts again"],
    [figure(share), withSpread(delays)],
  ])
}

async function msUntilOfferedAgain(connection: string, pauseMs: number): Promise<number> {
  const [queue, victim] = [new Queue('q', { connection }), await start(__filename, connection)]
  await Promise.all([queue.add('mail', DATA), once(victim, 'message')])
  const worker = new Worker('q', async (): Promise<void> => {}, { connection })
  await once(worker, 'drained').then((): unknown => sleep(pauseMs))
  const killedAt = (victim.kill('SIGKILL'), performance.now())
  await once(worker, 'active')
  const delay = performance.now() - killedAt
  return Promise.all([queue.close(), worker.close()]).then((): number => delay)
}

export async function bullmqDeep({ scorecard, folder }: Context): Promise<void> {
  const rows = [
    [
      'waiting',
      'µs to take and complete one',
      'longest hold, ms',
      'peak memory, MiB',
      'disk, MiB',
      'after 200,000 more are worked',
    ],
  ]
  const times: number[][] = []
  for (const waiting of [1000, 10_000_000]) {
    const connection = join(folder, `${waiting}`)
    const [queue, holds] = [
      new Queue('q', { connection, defaultJobOptions: { removeOnComplete: true } }),
      monitorEventLoopDelay({ resolution: 1 }),
    ]
    const worker = new Worker('q', null, { connection })
    holds.enable()
    for (let added = 0; added < waiting; added += BULK.length) await queue.addBulk(BULK)
    const [before, samples] = [diskOf(connection), [] as number[]]
    const takeSome = async (): Promise<void> => {
      for (const _ of BULK)
        await (await worker.getNextJob('token', { block: false }))?.moveToCompleted(0, 'token', false)
    }
    for (let round = 0; round < 1000; round++, await queue.addBulk(BULK))
      samples.push(1e6 / (await perSecond(BULK.length, takeSome)))
    assert.equal(await queue.getWaitingCount(), waiting)
    times.push([median(samples)])
    rows.push([
      figure(waiting),
      withSpread(samples),
      ...[holds.max / 1e6, process.resourceUsage().maxRSS / 1024, before, diskOf(connection)].map(figure),
    ])
    scorecard.limit(`${figure(waiting)} waiting: longest hold of the event loop, ms`, [holds.max / 1e6], 50)
    await Promise.all([queue.close(), worker.close()])
  }
  scorecard.compare('a take: ten million waiting / a thousand', times[1], times[0], { atMost: 2 })
  printTable('BullMQ, a deep queue', rows)
}

function diskOf(folder: string): number {
  const blocksOf = (name: string): number =>
    statSync(join(folder, name), { throwIfNoEntry: false })?.blocks ?? 0
  return readdirSync(folder, { recursive: true, encoding: 'utf8' }).reduce(
    (sum: number, name: string): number => sum + (512 * blocksOf(name)) / MIB,
    0,
  )
}

async function idle(connection: string): Promise<void> {
  const hold = (): Promise<never> => new Promise((): unknown => process.send?.('held'))
  await once(new Worker('q', hold, { connection }), 'ready')
  process.on('disconnect', (): never => process.exit())
  serve(async (): Promise<number> => {
    const before = process.cpuUsage()
    await sleep(IDLE_MS)
    const { user, system } = process.cpuUsage(before)
    return (user + system) / (10 * IDLE_MS)
  })
}

if (require.main === module) void idle(process.argv[2])
