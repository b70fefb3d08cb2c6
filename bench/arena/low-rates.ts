// What waiting costs: many workers with little to do, a steady trickle, and many channels.

import assert from 'node:assert/strict'
import type { ChildProcess } from 'node:child_process'
import { once } from 'node:events'
import { readdirSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'

import { SharedArena } from 'bytekeel'

import { startChild, stopChild } from './child'
import type { Context } from '../context'
import { messageOf } from './payload'
import { printRates, printTable } from '../report'
import type { Usage } from './worker'

type Way = 'channel' | 'child.send'
type Samples = Record<Way, number[]>

interface Pool {
  workers: ChildProcess[]
  send(index: number): Promise<unknown>
}

interface Cost {
  cpuMs: number
  utilization: number
  elapsedMs: number
}

const WAYS: Way[] = ['channel', 'child.send']
const JOB = messageOf(64, 0)
const WORKERS = 32
/** V8 tidies up for about this long after a start. */
const SETTLING_MS = 20_000

export async function lowRates({ scorecard, rounds }: Context): Promise<void> {
  using arena = SharedArena.create(`bk${process.pid}w`)
  const [idle, cpu, utilization]: Samples[] = [0, 1, 2].map((): Samples => ({
    channel: [],
    'child.send': [],
  }))

  await withPools(arena, WORKERS, async (pools: Record<Way, Pool>): Promise<void> => {
    for (const way of WAYS) await costOf(pools[way], 320, (): Promise<void> => trickle(pools[way], 320))
    await sleep(SETTLING_MS)
    for (const way of inTurns(rounds)) {
      const { cpuMs, elapsedMs } = await costOf(pools[way], 0, (): Promise<void> => sleep(4000))
      idle[way].push((100 * cpuMs) / elapsedMs)
    }
    for (const way of inTurns(rounds)) {
      cpu[way].push(
        (await costOf(pools[way], 320, (): Promise<void> => trickle(pools[way], 320))).cpuMs / 320,
      )
    }
  })
  await withPools(arena, 1, async (pools: Record<Way, Pool>): Promise<void> => {
    for (const way of WAYS) await costOf(pools[way], 8000, (): Promise<void> => stream(pools[way], 8000))
    for (const way of inTurns(rounds)) {
      utilization[way].push(
        (await costOf(pools[way], 8000, (): Promise<void> => stream(pools[way], 8000))).utilization,
      )
    }
  })
  printRates('The cost of waiting', 'in the workers', {
    '32 idle, % of a core': idle,
    '32 at 100 a second, CPU ms a message': cpu,
    'one at 8,000 a second, event-loop utilization': utilization,
  })
  const percents = idle.channel.map((): number => 1)
  scorecard.compare('32 idle workers: % of a core', idle.channel, percents, { atMost: 2 })
  scorecard.compare('32 workers: channel / child.send, CPU', cpu.channel, cpu['child.send'], { atMost: 1.5 })
  scorecard.compare(
    '8,000 a second: channel / child.send, utilization',
    utilization.channel,
    utilization['child.send'],
    {
      atMost: 1.5,
    },
  )

  if (process.platform !== 'linux') return
  const threads = [await threadsWith(arena, 1), await threadsWith(arena, 1000)]
  printTable('Threads of a waiting process', [['1 channel', '1,000 channels'], threads.map(String)])
}

function inTurns(rounds: number): Way[] {
  return Array.from({ length: rounds }, (): Way[] => WAYS).flat()
}

async function withPools(
  arena: SharedArena,
  size: number,
  work: (pools: Record<Way, Pool>) => Promise<void>,
): Promise<void> {
  const start = (channels: number): Promise<ChildProcess[]> =>
    Promise.all(Array.from({ length: size }, (): Promise<ChildProcess> => startWorker(arena, channels)))
  const [ours, peers, channel] = [await start(1), await start(0), arena.channel('jobs0')]
  const sendToPeer = (index: number): Promise<unknown> =>
    new Promise((resolve: (error: unknown) => void): boolean => peers[index % size].send(JOB, resolve))
  await work({
    channel: { workers: ours, send: (): Promise<void> => channel.send(JOB) },
    'child.send': { workers: peers, send: sendToPeer },
  })
  await Promise.all([...ours, ...peers].map(stopChild))
}

function startWorker(arena: SharedArena, channels: number): Promise<ChildProcess> {
  return startChild('worker.js', String(arena.name), String(channels))
}

/** 100 a second. */
async function trickle(pool: Pool, count: number): Promise<void> {
  for (let index = 0; index < count; index++) await Promise.all([pool.send(index), sleep(10)])
}

/** 8,000 a second, evenly, which no timer could do. */
async function stream(pool: Pool, count: number): Promise<void> {
  const started = performance.now()
  for (let index = 0; index < count; index++) {
    while (performance.now() < started + index / 8);
    await pool.send(index)
  }
}

async function costOf({ workers }: Pool, jobs: number, work: () => Promise<void>): Promise<Cost> {
  const before = await Promise.all(workers.map(usageOf))
  const started = performance.now()
  await work()
  await sleep(20)
  const after = await Promise.all(workers.map(usageOf))
  const growthOf = (pick: (usage: Usage) => number): number =>
    after.reduce(
      (sum: number, usage: Usage, index: number): number => sum + pick(usage) - pick(before[index]),
      0,
    )
  assert.equal(
    growthOf((usage: Usage): number => usage.jobs),
    jobs,
  )
  const active = growthOf((usage: Usage): number => usage.eventLoop.active)
  return {
    cpuMs: growthOf((usage: Usage): number => usage.cpuMs),
    utilization: active / (active + growthOf((usage: Usage): number => usage.eventLoop.idle)),
    elapsedMs: performance.now() - started,
  }
}

async function usageOf(worker: ChildProcess): Promise<Usage> {
  worker.send('usage')
  return ((await once(worker, 'message')) as [Usage])[0]
}

async function threadsWith(arena: SharedArena, channels: number): Promise<number> {
  const worker = await startWorker(arena, channels)
  const threads = readdirSync(`/proc/${worker.pid}/task`).length
  await stopChild(worker)
  return threads
}
