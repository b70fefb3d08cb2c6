// Tells which kind of store a path holds. It looks only at file names, so that a damaged store is recognised too.

import { readdirSync, statSync } from 'node:fs'

import { BytekeelError } from '../runtime/errors'

export type Kind = 'log' | 'stack' | 'blob store' | 'tree'

export function kindOf(path: string): Kind {
  const stats = statSync(path, { throwIfNoEntry: false })
  if (stats === undefined) throw new BytekeelError('ERR_NOT_FOUND', `${path} does not exist`, { path })
  if (stats.isFile()) return 'stack'
  const names = stats.isDirectory() ? readdirSync(path) : []
  const has = (pattern: RegExp): boolean => names.some((name: string): boolean => pattern.test(name))
  if (has(/^tree\.meta$/) || (has(/^(blobs|packs)$/) && has(/^log$/))) return 'tree'
  if (has(/^(log\.meta|[\da-f]{16}\.seg)$/)) return 'log'
  if (has(/^(manifest\.bin|blobs\.dat)$/)) return 'blob store'
  throw new BytekeelError('ERR_UNSUPPORTED_FORMAT', `${path} is not a log, stack, blob store or tree`, {
    path,
  })
}

export function checkKind<K extends Kind>(path: string, ...wanted: K[]): K {
  const kind = kindOf(path) as K
  if (wanted.includes(kind)) return kind
  throw new BytekeelError(
    'ERR_UNSUPPORTED_FORMAT',
    `${path} is not a ${wanted.join(' or ')}${kind === 'stack' ? '' : `, but a ${kind}`}`,
    { path },
  )
}
