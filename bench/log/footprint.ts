// Memory as a log grows, and what small uses cost.

import { readdirSync, statSync } from 'node:fs'
import { join } from 'node:path'

import { AppendLog, PathTree } from 'bytekeel'

import type { Context } from '../context'
import { figure, printTable } from '../report'
import { recordOf } from '../contest'

const MIB = 2 ** 20
const LINES = 5000
const LINE_BYTES = 100
const TREES = 200

export function footprint({ folder }: Context): void {
  const [record, before] = [recordOf(4096), process.memoryUsage.rss()]
  using log = AppendLog.openSync(join(folder, 'growing'))
  const rows = [['after', 'resident memory grew, MiB', 'on disk, MiB']]
  const report = (label: string): void => {
    const bytes = readdirSync(log.path).map(
      (name: string): number => statSync(join(log.path, name)).blocks * 512,
    )
    const onDisk = bytes.reduce((sum: number, next: number): number => sum + next)
    rows.push([label, figure((process.memoryUsage.rss() - before) / MIB), figure(onDisk / MIB)])
  }
  for (let index = 0; index < 10; index++) {
    log.put(record)
    log.flushSync()
  }
  report('ten commits of 4 KiB')
  for (const gib of [0.5, 1, 2, 4]) {
    while (log.put(record) < gib * 1024 * MIB);
    log.flushSync()
    report(`${gib} GiB`)
  }
  log.trimSync(log.stats().endAddress)
  report('a trim')
  printTable('Footprint of a log', rows)
}

/** Small uses: a quiet logger, and many trees of one key. */
export async function smallUses({ folder, scorecard }: Context): Promise<void> {
  using log = AppendLog.openSync(join(folder, 'quiet'))
  for (let index = 0; index < LINES; index++) {
    log.put('x'.repeat(LINE_BYTES))
    log.flushSync()
  }
  const growth = log.stats().endAddress / (LINES * LINE_BYTES)
  const usage = (): number[] => [
    process.memoryUsage.rss() / MIB,
    ...['fd', 'task'].map((name: string): number => readdirSync(`/proc/self/${name}`).length),
  ]
  const [before, trees] = [usage(), [] as PathTree[]]
  for (let index = 0; index < TREES; index++) {
    trees.push(await PathTree.open(join(folder, `tree ${index}`)))
    trees[index].put('a', 'b')
    await trees[index].flush()
  }
  const [memory, descriptors, threads] = usage().map(
    (now: number, at: number): number => (now - before[at]) / TREES,
  )
  for (const tree of trees) tree.closeSync()
  printTable('Small uses', [
    ['measure', 'figure'],
    ['disk space / data, for lines of 100 B committed one by one', figure(growth)],
    ['an open tree of one key: resident MiB', figure(memory)],
    ['descriptors', figure(descriptors)],
    ['threads', figure(threads)],
  ])
  scorecard.limit('a trickle: disk space / data', [growth], 1.3)
  scorecard.limit('an open tree of one key: resident MiB', [memory], 1)
  scorecard.limit('an open tree of one key: descriptors', [descriptors], 5)
}
