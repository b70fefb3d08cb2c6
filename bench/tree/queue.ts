// A range that is used as a queue: the time to find its first key, once a million have been deleted before it.

import assert from 'node:assert/strict'

import { PathTree } from 'bytekeel'

import { contest, type Contestant, oneByOne, type Rates, recordOf } from '../contest'
import type { Context } from '../context'
import { printRates } from '../report'

const [TAKEN, LOOKS, VALUE] = [1_000_000, 20_000, recordOf(100)]

export async function treeQueue(context: Context): Promise<void> {
  const rows: Record<string, Rates> = {}
  for (const [row, waiting, isDrained] of [
    ['1,000 waiting', 1000, false],
    ['100,000 waiting', 100_000, false],
    ['all put first, 1,000 left', 1000, true],
  ] as const) {
    const { fresh, used } = (rows[row] = await contest(
      { ...context, rounds: Math.min(context.rounds, 5) },
      { fresh: firstKeyAfter(0, waiting, false), used: firstKeyAfter(TAKEN, waiting, isDrained) },
    ))
    context.scorecard.compare(`first key, ${row}: used / fresh`, used, fresh, { atMost: 2 })
  }
  printRates('Tree, the first key of a queue', 'ns each', rows)
}

function firstKeyAfter(taken: number, waiting: number, isDrained: boolean): Contestant {
  return async (folder: string): Promise<number> => {
    using tree = PathTree.openSync(folder)
    for (const neighbour of ['a', 'z']) tree.put(neighbour, VALUE)
    let [head, tail] = [0, 0]
    while (tail < taken + waiting) {
      tree.put(keyOf(tail++), VALUE)
      if (!isDrained && tail - head > waiting) tree.delete(keyOf(head++))
    }
    while (head < taken) tree.delete(keyOf(head++))
    const expected = keyOf(head)
    const look = (): void => assert(tree.keys({ prefix: 'queue/', limit: 1 }).next().value === expected)
    return 1e9 / (await oneByOne(LOOKS, look))
  }
}

function keyOf(index: number): string {
  return `queue/${1e9 + index}`
}
