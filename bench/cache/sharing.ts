// One process and two, each with 90% reads of Zipf keys.

import assert from 'node:assert/strict'
import { type ChildProcess, fork } from 'node:child_process'
import { once } from 'node:events'

import { SharedCache } from 'bytekeel'

import { contest } from '../contest'
import type { Context } from '../context'
import { printRates } from '../report'
import { freshCache, keysOf, VALUE, zipfOrder } from './workload'

const KEYS = 100_000
const CALLS = 1_000_000

export async function cacheSharing(context: Context): Promise<void> {
  using cache = freshCache()
  using apart = freshCache()
  for (const key of keysOf(KEYS)) for (const each of [cache, apart]) each.set(key, VALUE)
  const [first, second, stranger] = [cache, cache, apart].map(
    ({ name }: SharedCache, seed: number): ChildProcess => fork(__filename, [name, `${seed}`]),
  )
  await Promise.all(
    [first, second, stranger].map((child: ChildProcess): Promise<unknown> => once(child, 'message')),
  )
  const race = async (children: ChildProcess[]): Promise<number> => {
    const started = performance.now()
    await Promise.all(
      children.map((child: ChildProcess): Promise<unknown> => (child.send('go'), once(child, 'message'))),
    )
    return (children.length * CALLS) / (performance.now() - started)
  }
  const rates = await contest(context, {
    'one process': (): Promise<number> => race([first]),
    'two processes': (): Promise<number> => race([first, second]),
    'two, with a cache each': (): Promise<number> => race([first, stranger]),
  })
  printRates('Cache, shared', '', { 'thousands of calls a second': rates })
  context.scorecard.compare('cache: two processes / one', rates['two processes'], rates['one process'], {
    atLeast: 1.7,
  })
  await Promise.all(
    [first, second, stranger].map(
      (child: ChildProcess): Promise<unknown> => (child.disconnect(), once(child, 'exit')),
    ),
  )
}

function serve(name: string, seed: number): void {
  const [cache, keys, order] = [SharedCache.open(name), keysOf(KEYS), zipfOrder(CALLS, KEYS, seed)]
  process.on('message', (): void => {
    for (let index = 0; index < CALLS; index++) {
      if (index % 10 === 0) cache.set(keys[order[index]], VALUE)
      else assert(cache.get(keys[order[index]])?.length === VALUE.length)
    }
    process.send?.('done')
  })
  process.send?.('ready')
}

if (require.main === module) serve(process.argv[2], Number(process.argv[3]))
