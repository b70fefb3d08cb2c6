// A tree of eight times its cache, in a process of its own: the growth of resident memory, and random access.

import { execFileSync } from 'node:child_process'
import { readFileSync } from 'node:fs'

import { PathTree } from 'bytekeel'

import { type Contestant, contest, oneByOne, type Rates } from '../contest'
import type { Context } from '../context'
import { printTable, withSpread } from '../report'
import { checkValue, realPaths, valueOf } from './paths'
import { spaceOf } from './rows'

const MIB = 2 ** 20
const CACHE_MIB = 32
const ACCESSES = 3000
const GROWTH = 'growth of resident memory, MiB'

export async function treeMemory(context: Context): Promise<void> {
  const rows: Rates = {}
  const inOwnProcess: Contestant = (folder: string): number => {
    const output = execFileSync(process.execPath, ['--expose-gc', __filename, folder], { encoding: 'utf8' })
    for (const [row, figure] of Object.entries<number>(JSON.parse(output))) (rows[row] ??= []).push(figure)
    return 0
  }
  await contest({ ...context, rounds: Math.min(context.rounds, 2) }, { inOwnProcess })
  const lines = Object.entries(rows).map(([row, samples]: [string, number[]]): string[] => [
    row,
    withSpread(samples),
  ])
  printTable(`Tree, eight times a cache of ${CACHE_MIB} MiB`, [['measure', 'figure'], ...lines])
  const allowed = rows[GROWTH].map((): number => CACHE_MIB + 64)
  context.scorecard.compare('tree: memory / (cacheBytes + 64 MiB)', rows[GROWTH], allowed, { atMost: 1 })
}

/** Copies of the paths are loaded one after another, each in random order, until the tree is large enough. */
async function measure(folder: string): Promise<Record<string, number>> {
  const paths = realPaths()
  globalThis.gc?.()
  const before = process.memoryUsage.rss()
  await using tree = await PathTree.open(folder, { cacheBytes: CACHE_MIB * MIB })
  let copies = 0
  for (; spaceOf(`${folder}/blobs`) < 8 * CACHE_MIB * MIB; copies++) {
    for (const path of paths) put(tree, `/${copies}${path}`)
    await tree.checkpoint()
  }
  const anyKey = (): string =>
    `/${Math.floor(Math.random() * copies)}${paths[Math.floor(Math.random() * paths.length)]}`
  const gets = await oneByOne(ACCESSES, (): void => {
    const key = anyKey()
    checkValue(key, tree.get(key))
  })
  const puts = await oneByOne(ACCESSES, (): void => put(tree, anyKey()))
  return {
    keys: tree.size,
    [GROWTH]: (peakResidentBytes() - before) / MIB,
    'random gets a second': gets,
    'random puts a second': puts,
  }
}

/** On Linux, getrusage also counts the parent that this process was forked from. */
function peakResidentBytes(): number {
  const status = process.platform === 'linux' ? readFileSync('/proc/self/status', 'utf8') : ''
  return 1024 * Number(/VmHWM:\s*(\d+)/.exec(status)?.[1] ?? process.resourceUsage().maxRSS)
}

function put(tree: PathTree, key: string): void {
  tree.put(key, valueOf(key))
}

if (require.main === module) {
  void measure(process.argv[2]).then((figures: object): void => console.log(JSON.stringify(figures)))
}
