// Reads a tree's intact entries, skipping any damage.

import type { Buffer } from 'node:buffer'
import { resolve } from 'node:path'

import type { TreeLoss } from '../../generated/binding'
import { BytekeelError } from '../runtime/errors'
import { native } from '../runtime/native'
import { hot } from '../tree/hot-calls'
import { Cursor } from '../tree/cursor'
import { TreeOpener } from '../tree/opener'
import { escapeBytes, jsonField } from './escape'
import { countOf } from './output'
import { damageIn, type Loss, type Reading } from './reading'

type Entry = [key: Buffer, value: Buffer]

const WITHOUT_KEYS: Partial<Record<TreeLoss['lost'], string>> = {
  catalog: 'the list of the shards, so some keys may be missing, or as they were before',
  copy: 'no data, since the catalog has another copy',
  head: "the list of the shards, and the checkpoint's place in the log, so some keys may be as they were before",
  marker: 'no data',
}

/** Opens the tree at once, and reads as it is iterated. */
export function intactEntries(path: string, reading: Reading): Iterable<Entry> {
  const { id, losses } = native.openDamagedTree(resolve(path))
  for (const loss of losses) reading.losses.push(explain(loss))
  return readAround(new TreeOpener(id, path, { keyEncoding: 'buffer' }), reading)
}

/**
 * The damage that a scan does not meet, such as that to a spare copy. A checkpoint during the search hides it, but a
 * writer that makes checkpoints has replaced such a copy anyway.
 */
export function unnoticedLosses(path: string): Loss[] {
  try {
    const { id, losses } = native.openDamagedTree(resolve(path))
    native.closeStoreSync(id)
    return losses.map(explain)
  } catch (error) {
    if (error instanceof BytekeelError && error.code === 'ERR_LOCKED') return []
    throw error
  }
}

/** Opening left the damaged blocks out, so only a large value can still fail to read. */
function* readAround(tree: TreeOpener, reading: Reading): Generator<Entry> {
  const total = hot.size(tree.id)
  for (let gt: Buffer | undefined; ;) {
    try {
      for (const entry of new Cursor<Entry>(tree, { gt }, true)) {
        reading.add(entry[0].length + entry[1].length, reading.count + 1, total)
        gt = entry[0]
        yield entry
      }
      return tree.closeSync()
    } catch (error) {
      const fault = damageIn(error)
      const [key] = new Cursor<Buffer>(tree, { gt, limit: 1 }, false)
      reading.losses.push({
        message: `the value of ${quoted(key)}; ${fault}`,
        ...jsonField('key', key),
        keys: 1,
      })
      gt = key
    }
  }
}

function explain({ lost, fault, start, end, keys, addresses }: TreeLoss): Loss {
  if (addresses !== undefined) {
    const [from, to] = addresses
    return {
      message: `the writes from log address ${from} up to ${to}, so some keys may be as they were before; ${fault}`,
      from,
      to,
    }
  }
  if (start === undefined) return { message: `${WITHOUT_KEYS[lost]}; ${fault}` }
  const range = `from ${quoted(start)} ${end === undefined ? 'on' : `up to ${quoted(end)}`}`
  return {
    message: `${lost === 'operation' ? 'a change to the ' : ''}${keys === undefined ? 'keys' : countOf(keys, 'key')} ${range}; ${fault}`,
    ...jsonField('start', start),
    ...(end && jsonField('end', end)),
    keys,
  }
}

function quoted(key: Buffer): string {
  return `'${escapeBytes(key)}'`
}
