// Level's writes. One that needs no wait is done at once. Any other is done by a job, and later calls wait behind it.

import { outcomeOf } from '../../runtime/jobs'
import { native } from '../../runtime/native'
import { type BatchOperation, stageBatch } from '../../tree/batch'
import { hot } from '../../tree/hot-calls'
import { type Key, toKey } from '../../tree/keys'
import type { TreeOpener } from '../../tree/opener'
import { spanOf } from '../../tree/range'
import { throwForLevel } from './errors'
import { boundsOf, type Range, wellFormed, type WriteOptions } from './options'
import { Snapshot } from './snapshot'
import { fairly } from './turns'

type Done = void | Promise<void>

/** A value of null deletes the key. */
export function write(opener: TreeOpener, key: Key, value: Key | null, options: WriteOptions): Done {
  return finish(opener, options, (): number => {
    const encoded = value === null ? null : opener.values.encode(wellFormed(value))
    return hot.write(opener.id, toKey(wellFormed(key), 'key'), encoded)
  })
}

export function writeBatch(
  opener: TreeOpener,
  operations: BatchOperation<Key>[],
  options: WriteOptions,
): Done {
  return finish(opener, options, (): number => {
    stageBatch(opener, operations, wellFormed)
    return hot.writeBatch(opener.id, operations.length)
  })
}

export function clear(opener: TreeOpener, options: Range & WriteOptions & { snapshot?: unknown }): Done {
  const [snapshot, span] = [Snapshot.sourceOf(options.snapshot, opener), spanOf(boundsOf(options))]
  return finish(opener, options, (): number =>
    native.clearTree(opener.id, snapshot?.id, ...span, options.reverse, options.limit),
  )
}

/** `start` returns the number of a job, or 0 if the write is done. */
function finish(opener: TreeOpener, { sync }: WriteOptions, start: () => number): Done {
  try {
    const job = start()
    if (job === 0) return sync ? opener.commit().catch(throwForLevel) : fairly(undefined)
    // If the database has been closed meanwhile, the close makes the write durable.
    const commit = (): Promise<void> => (opener.isOpen ? opener.commit() : opener.whenClosed())
    return (sync ? outcomeOf(job).then(commit) : outcomeOf(job).then(fairly)).catch(throwForLevel)
  } catch (error) {
    throwForLevel(error)
  }
}
