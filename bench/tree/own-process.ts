// Contestants that run in a process of their own, so that their memory and their I/O can be counted.

import { execFileSync } from 'node:child_process'
import { readdirSync, readFileSync, statSync } from 'node:fs'
import { join } from 'node:path'

import { type Contestant, contest, type Rates } from '../contest'
import type { Context } from '../context'

export type Figures = Record<string, number>

/** Runs `file` with a name and a folder as its arguments. Returns the figures by row, and then by name. */
export async function contestApart(
  context: Context,
  file: string,
  names: string[],
): Promise<Record<string, Rates>> {
  const rows: Record<string, Rates> = {}
  const contestantOf = (name: string): [string, Contestant] => [
    name,
    (folder: string): number => {
      const output = execFileSync(process.execPath, ['--expose-gc', file, name, folder], { encoding: 'utf8' })
      for (const [row, figure] of Object.entries<number>(JSON.parse(output)))
        ((rows[row] ??= {})[name] ??= []).push(figure)
      return 0
    },
  ]
  // A fresh process has nothing to warm up, so every round counts.
  await contest(
    { ...context, rounds: Math.min(context.rounds, 3) - 1 },
    Object.fromEntries(names.map(contestantOf)),
  )
  return rows
}

/** The other end of contestApart(). */
export function report(measure: (name: string, folder: string) => Promise<Figures>): void {
  void measure(process.argv[2], process.argv[3]).then((figures: Figures): void =>
    console.log(JSON.stringify(figures)),
  )
}

/** The bytes that this process has made the device read, or write. It is NaN outside Linux. */
export function deviceBytes(way: 'read' | 'write'): number {
  return ownFigure('io', `${way}_bytes`)
}

/** On Linux, getrusage also counts the parent that this process was forked from. */
export function peakResidentBytes(): number {
  return 1024 * (ownFigure('status', 'VmHWM') || process.resourceUsage().maxRSS)
}

/** Drops a closed store's files from the page cache. It needs GNU dd. */
export function dropFromPageCache(folder: string): void {
  execFileSync('sync', ['-f', folder])
  for (const name of readdirSync(folder, { recursive: true, encoding: 'utf8' })) {
    const file = join(folder, name)
    if (statSync(file).isFile()) execFileSync('dd', [`if=${file}`, 'iflag=nocache', 'count=0', 'status=none'])
  }
}

function ownFigure(file: string, name: string): number {
  const text = process.platform === 'linux' ? readFileSync(`/proc/self/${file}`, 'utf8') : ''
  return Number(new RegExp(`^${name}:\\s*(\\d+)`, 'm').exec(text)?.[1])
}
