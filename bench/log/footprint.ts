// Memory as a log grows, and the disk that a tiny one takes.

import { readdirSync, statSync } from 'node:fs'
import { join } from 'node:path'

import { AppendLog } from 'bytekeel'

import type { Context } from '../context'
import { figure, printTable } from '../report'
import { recordOf } from '../contest'

const MIB = 2 ** 20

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
