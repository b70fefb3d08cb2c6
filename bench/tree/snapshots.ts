// What a snapshot costs the writes beside it.

import assert from 'node:assert/strict'

import { PathTree } from 'bytekeel'
import { BytekeelLevel } from 'bytekeel/level'

import { type Contestant, contest, perSecond } from '../contest'
import type { Context } from '../context'
import { printRates } from '../report'
import { checkValue, keyOf, scrambled, valueOf } from './hashed'

const [KEYS, VALUE_BYTES, PUTS] = [100_000, 256, 300_000]
const [ALONE, HELD, RENEWED, LEVEL, ITERATOR] = [
  'put',
  'put, with one snapshot open',
  'put, with a new snapshot every 10 puts',
  "Level's put",
  "Level's put, with an iterator open",
]

export async function snapshots(context: Context): Promise<void> {
  const times = await contest(context, {
    [ALONE]: onTree(0),
    [HELD]: onTree(PUTS),
    [RENEWED]: onTree(10),
    [LEVEL]: onLevel(false),
    [ITERATOR]: onLevel(true),
  })
  printRates('Tree, writes beside snapshots', '', { 'ns each': times })
  for (const [row, base] of [
    [HELD, ALONE],
    [RENEWED, ALONE],
    [ITERATOR, LEVEL],
  ])
    context.scorecard.compare(`tree: time of ${row} / without`, times[row], times[base], { atMost: 2 })
}

function filled(folder: string): PathTree {
  const tree = PathTree.openSync(folder)
  for (let index = 0; index < KEYS; index++) tree.put(keyOf(index), valueOf(index, VALUE_BYTES))
  return tree
}

function onTree(putsPerSnapshot: number): Contestant {
  return async (folder: string): Promise<number> => {
    await using tree = filled(folder)
    let snapshot = putsPerSnapshot > 0 ? tree.snapshot() : undefined
    const rate = await perSecond(PUTS, (): Promise<void> => {
      for (let put = 1; put <= PUTS; put++) {
        const index = scrambled(put) % KEYS
        tree.put(keyOf(index), valueOf(index, VALUE_BYTES, 1))
        if (snapshot === undefined || put % putsPerSnapshot > 0 || put === PUTS) continue
        snapshot.release()
        snapshot = tree.snapshot()
      }
      return tree.flush()
    })
    const index = scrambled(1) % KEYS
    checkValue((snapshot ?? tree).get(keyOf(index)), index, VALUE_BYTES, putsPerSnapshot === PUTS ? 0 : 1)
    return 1e9 / rate
  }
}

function onLevel(hasIterator: boolean): Contestant {
  return async (folder: string): Promise<number> => {
    await using _ = filled(folder)
    const db = new BytekeelLevel<string, Buffer>(folder, { valueEncoding: 'buffer' })
    await db.open()
    const iterator = hasIterator ? db.keys() : undefined
    const rate = await perSecond(PUTS / 3, async (): Promise<void> => {
      for (let index = KEYS; index < KEYS + PUTS / 3; index++)
        await db.put(keyOf(index), valueOf(index, VALUE_BYTES))
    })
    assert.equal((await (iterator ?? db.keys()).all()).length, hasIterator ? KEYS : KEYS + PUTS / 3)
    await db.close()
    return 1e9 / rate
  }
}
