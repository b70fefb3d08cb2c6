// `inspect`: an arena or a cache by its name, or the summary of a store by its path.

import { existsSync, readdirSync, statSync } from 'node:fs'
import { join, resolve } from 'node:path'

import { AppendLog } from '../log/append-log'
import { BlobStore } from '../blobs/blob-store'
import { BStack } from '../stack/bstack'
import { BytekeelError } from '../runtime/errors'
import { PathTree } from '../tree/path-tree'
import { inspectArena } from './arenas'
import { inspectCache } from './caches'
import { columns, type Output, type Report, sizeOf } from './output'
import { inspectQueues } from './queues'
import { type Kind, kindOf } from './recognise'

const READ_ONLY = { readOnly: true }

const SUMMARIES: Record<Kind, (path: string) => Record<string, number>> = {
  log(path: string): Record<string, number> {
    using log = AppendLog.openSync(path, READ_ONLY)
    const { startAddress, durableAddress } = log.stats()
    const segments = readdirSync(path).filter((name: string): boolean => name.endsWith('.seg')).length
    return { startAddress, durableAddress, logBytes: durableAddress - startAddress, segments }
  },
  stack(path: string): Record<string, number> {
    using stack = BStack.openSync(path, READ_ONLY)
    return { length: stack.length }
  },
  'blob store'(path: string): Record<string, number> {
    using store = BlobStore.openSync(path, READ_ONLY)
    const { blobs, freeSlots, fileBytes } = store.stats()
    return { blobs, freeSlots, fileBytes }
  },
  tree(path: string): Record<string, number> {
    using tree = PathTree.openSync(path, READ_ONLY)
    const { keys, blobs, logBytes, fileBytes } = tree.stats()
    return { keys, blobs, logBytes, fileBytes }
  },
}

/** An arena or a cache wins over a path of the same name. Write `./NAME` to mean the path. */
export function inspectorOf(target: string): (output: Output) => Report {
  return (output: Output): Report => {
    const [arena, cache] = [inspectArena(output, target), inspectCache(output, target)]
    if (arena === undefined || cache === undefined) return arena ?? cache ?? inspectStore(target)
    return {
      json: { ...(arena.json as object), cache: cache.json },
      lines: [...arena.lines, '', ...cache.lines],
    }
  }
}

function inspectStore(target: string): Report {
  if (!existsSync(target))
    throw new BytekeelError('ERR_NOT_FOUND', `${target} is not a path, nor an arena or cache of this user`)
  const [path, kind] = [resolve(target), kindOf(target)]
  const figures = { ...SUMMARIES[kind](path), diskBytes: spaceOf(path) }
  const rowOf = ([name, figure]: [string, number]): string[] => [
    name,
    name.endsWith('Bytes') ? sizeOf(figure) : `${figure}`,
  ]
  const { queues, lines = [] } = (kind === 'tree' && inspectQueues(path)) || {}
  return {
    json: { kind, path, ...figures, queues },
    lines: [...columns([[kind, path], ...Object.entries(figures).map(rowOf)]), ...lines],
  }
}

/** The disk space in use, as du counts it. A writer may remove a file during the count. */
function spaceOf(path: string): number {
  const names = statSync(path).isDirectory() ? readdirSync(path, { recursive: true, encoding: 'utf8' }) : ['']
  return names.reduce(
    (bytes: number, name: string): number =>
      bytes + 512 * (statSync(join(path, name), { throwIfNoEntry: false })?.blocks ?? 0),
    0,
  )
}
