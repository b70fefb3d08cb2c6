// Runs the benchmarks and prints their tables. Usage: npm run bench [-- [--rounds N] [--chart FILE] SUITE...]

import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { cpus, release, tmpdir, type } from 'node:os'
import { join } from 'node:path'
import { parseArgs } from 'node:util'

import { calls } from './arena/calls'
import { lowRates } from './arena/low-rates'
import { memory } from './arena/memory'
import { roundTrip } from './arena/round-trip'
import { throughput } from './arena/throughput'
import { drawChart } from './chart'
import { commits } from './log/commits'
import { footprint } from './log/footprint'
import { replay } from './log/replay'
import { streaming } from './log/streaming'
import { Scorecard } from './report'
import { blobs } from './stores/blobs'
import { stack } from './stores/stack'
import { tenfold } from './tenfold'
import { growth } from './tree/growth'
import { treeMemory } from './tree/memory'
import { tree } from './tree/rows'

export interface Context {
  scorecard: Scorecard
  rounds: number
  /** Scratch space, removed at the end. */
  folder: string
}

const SUITES: Record<string, (context: Context) => Promise<void> | void> = {
  footprint,
  memory,
  calls,
  'round-trip': roundTrip,
  'low-rates': lowRates,
  throughput,
  streaming,
  commits,
  replay,
  stack,
  blobs,
  tree,
  'tree-growth': growth,
  'tree-memory': treeMemory,
  tenfold,
}

async function main(): Promise<void> {
  const { values, positionals } = parseArgs({
    options: { rounds: { type: 'string' }, chart: { type: 'string' } },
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
      `Usage: npm run bench [-- [--rounds N] [--chart FILE] SUITE...]\nThe suites are ${Object.keys(SUITES).join(', ')}.`,
    )
    process.exit(2)
  }
  const context = { scorecard: new Scorecard(), rounds, folder: mkdtempSync(join(tmpdir(), 'bytekeel-')) }
  process.on('exit', (): void => rmSync(context.folder, { recursive: true, force: true }))
  process.on('SIGINT', (): never => process.exit(130))

  console.log(`${cpus().length} × ${cpus()[0].model}, ${type()} ${release()}, Node ${process.version}`)
  for (const name of names) await SUITES[name](context)
  context.scorecard.print()
  if (values.chart !== undefined) writeFileSync(values.chart, drawChart(context.scorecard.ratios))
}

void main()
