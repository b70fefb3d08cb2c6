// The time for each get and put, in a tree of the real paths and in one of ten copies of them.

import { PathTree } from 'bytekeel'

import { type Contestant, contest, oneByOne, perSecond, type Rates } from '../contest'
import type { Context } from '../context'
import { printRates } from '../report'
import { checkValue, realPaths, shuffled, valueOf } from './paths'

export async function growth(context: Context): Promise<void> {
  const get: Rates = {}
  const contestantOf = (name: string, copies: number): Contestant => {
    const keys = shuffled(
      realPaths().flatMap((path: string): string[] => copiesOf(path, copies)),
      1,
    )
    const order = shuffled(keys, 2)
    return async (folder: string): Promise<number> => {
      await using tree = await PathTree.open(folder)
      const puts = await perSecond(keys.length, (): Promise<void> => {
        for (const key of keys) tree.put(key, valueOf(key))
        return tree.flush()
      })
      const gets = await oneByOne(order.length, (index: number): void =>
        checkValue(order[index], tree.get(order[index])),
      )
      ;(get[name] ??= []).push(1e9 / gets)
      return 1e9 / puts
    }
  }
  const [small, large] = ['100,000 keys', '1,000,000 keys']
  const put = await contest(context, { [small]: contestantOf(small, 1), [large]: contestantOf(large, 10) })
  // The warm-up.
  for (const samples of Object.values(get)) samples.shift()
  printRates('Tree, ten times the keys', 'ns each', { get, put })
  context.scorecard.compare('tree: time of a get, ten times the keys', get[large], get[small], { atMost: 2 })
  context.scorecard.compare('tree: time of a put, ten times the keys', put[large], put[small], { atMost: 2 })
}

function copiesOf(path: string, count: number): string[] {
  return Array.from({ length: count }, (_: unknown, copy: number): string => `/${copy}${path}`)
}
