// LevelDB's reports, made from a tree's figures.

import type { TreeStats } from '../../tree/options'

export function propertyOf(name: string, stats: TreeStats): string {
  if (name === 'leveldb.approximate-memory-usage') return `${stats.cachedBytes}`
  // A tree has no levels, so none of them has a file.
  if (/^leveldb\.num-files-at-level[0-6]$/.test(name)) return '0'
  const lineOf = ([field, figure]: [string, unknown]): string => `${field}: ${figure}\n`
  return name === 'leveldb.stats' ? Object.entries(stats).map(lineOf).join('') : ''
}
