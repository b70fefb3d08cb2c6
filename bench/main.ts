// Runs the benchmarks and prints their tables. Usage: npm run bench [-- [--rounds N] [--write] SUITE...]

import { spawnSync } from 'node:child_process'
import { mkdtempSync, rmSync } from 'node:fs'
import { cpus, release, tmpdir, type } from 'node:os'
import { join } from 'node:path'
import { parseArgs } from 'node:util'

import { calls } from './arena/calls'
import { lowRates } from './arena/low-rates'
import { memory } from './arena/memory'
import { objects } from './arena/objects'
import { polling } from './arena/polling'
import { roundTrip } from './arena/round-trip'
import { redisArena, throughput } from './arena/throughput'
import { bullmq } from './bullmq/rates'
import { bullmqDeep, bullmqIdle } from './bullmq/scale'
import { cacheBatches } from './cache/batches'
import { cacheCalls, cacheGrowth } from './cache/calls'
import { cacheFull, cacheHits, cachePrefix, cacheShift } from './cache/full'
import { cacheSharing } from './cache/sharing'
import type { Context } from './context'
import { idle } from './idle'
import { commits } from './log/commits'
import { footprint, smallUses } from './log/footprint'
import { replay } from './log/replay'
import { sharing } from './log/sharing'
import { streaming } from './log/streaming'
import { broadcasts } from './messaging/broadcasts'
import { requests } from './messaging/requests'
import { socketIo } from './messaging/socket-io'
import { writePage } from './page'
import { Scorecard } from './report'
import { blobs } from './stores/blobs'
import { stack } from './stores/stack'
import { tenfold } from './tenfold'
import { growth } from './tree/growth'
import { levelLoad } from './tree/level'
import { pastTheCache } from './tree/past-the-cache'
import { treeQueue } from './tree/queue'
import { tree } from './tree/rows'
import { treeCrowd, treeIdle, treeSharing } from './tree/sharing'
import { snapshots } from './tree/snapshots'

const SUITES: Record<string, (context: Context) => Promise<void> | void> = {
  footprint,
  'small-uses': smallUses,
  idle,
  memory,
  calls,
  'round-trip': roundTrip,
  polling,
  'low-rates': lowRates,
  throughput,
  objects,
  requests,
  broadcasts,
  'socket.io': socketIo,
  'redis-arena': redisArena,
  cache: cacheCalls,
  'cache-batches': cacheBatches,
  'cache-sharing': cacheSharing,
  'cache-growth': cacheGrowth,
  'cache-full': cacheFull,
  'cache-hits': cacheHits,
  'cache-shift': cacheShift,
  'cache-prefix': cachePrefix,
  streaming,
  commits,
  'log-sharing': sharing,
  replay,
  stack,
  blobs,
  tree,
  'tree-growth': growth,
  'tree-past-cache': pastTheCache,
  'tree-queue': treeQueue,
  'tree-level': levelLoad,
  'tree-snapshots': snapshots,
  'tree-sharing': treeSharing,
  'tree-idle': treeIdle,
  'tree-crowd': treeCrowd,
  bullmq,
  'bullmq-idle': bullmqIdle,
  'bullmq-deep': bullmqDeep,
  tenfold,
}

async function main(): Promise<void> {
  const { values, positionals } = parseArgs({
    options: { rounds: { type: 'string' }, write: { type: 'boolean' } },
    allowPositionals: true,
  })
  const names = positionals.length > 0 ? positionals : Object.keys(SUITES)
  const rounds = Number(values.rounds ?? 9)
  if (
    !Number.isInteger(rounds) ||
    rounds < 1 ||
    !names.every((name: string): boolean => Object.hasOwn(SUITES, name))
  ) {
    console.error(
      `Usage: npm run bench [-- [--rounds N] [--write] SUITE...]\nThe suites are ${Object.keys(SUITES).join(', ')}.`,
    )
    process.exit(2)
  }
  if (names.length === 1) return runSuite(names[0], rounds, values.write ?? false)
  // Each has a process of its own, so that none pays for the heap that another has left.
  const flags = ['--rounds', `${rounds}`, ...(values.write ? ['--write'] : [])]
  for (const name of names) {
    const { status } = spawnSync(process.execPath, [__filename, ...flags, name], { stdio: 'inherit' })
    if (status !== 0) process.exit(status ?? 1)
  }
}

async function runSuite(name: string, rounds: number, shouldWrite: boolean): Promise<void> {
  const context = { scorecard: new Scorecard(), rounds, folder: mkdtempSync(join(tmpdir(), 'bytekeel-')) }
  process.on('exit', (): void => rmSync(context.folder, { recursive: true, force: true }))
  process.on('SIGINT', (): never => process.exit(130))

  const kernel = `${type()} ${release().split('.').slice(0, 2).join('.')}`
  const machine = `${cpus().length} cores of ${cpus()[0].model}, ${kernel}, Node ${process.versions.node}`
  console.log(`\n## ${name}, on ${machine}`)
  await SUITES[name](context)
  context.scorecard.print()
  if (shouldWrite) writePage(machine, context.scorecard.ratios)
}

void main()
