// Builds a new store from an old one. The new one cannot be opened until it is complete.

import {
  closeSync,
  existsSync,
  fsyncSync,
  mkdirSync,
  openSync,
  readdirSync,
  realpathSync,
  renameSync,
  rmdirSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs'
import { basename, dirname, join, resolve, sep } from 'node:path'

import { BytekeelError } from '../runtime/errors'
import { UsageError } from './commands'

/** A path, and what the command's help calls it. */
type Operand = [name: string, path: string]

/** `fill` must create the store in the folder that it is given, and close it. Returns the new store's real path. */
export async function buildStore(
  kind: 'log' | 'tree',
  [sourceName, source]: Operand,
  [outName, outPath]: Operand,
  fill: (folder: string) => void | Promise<void>,
): Promise<string> {
  const out = realPathOf(resolve(outPath))
  if ((out + sep).startsWith(realpathSync(source) + sep))
    throw new UsageError(`${outName} must lie outside ${sourceName}`)
  if (!isVacant(out))
    throw new BytekeelError('ERR_EXISTS', `${out} must be an empty folder, or not exist yet`)

  // Build it inside `out`, which may be the mount point of another disk. A rename cannot cross disks.
  const unfinished = join(out, 'unfinished')
  const made = mkdirSync(unfinished, { recursive: true })
  // With a strange file in it, the folder is refused. It would otherwise open as a new, empty store.
  const warning = join(out, 'unfinished.txt')
  try {
    writeFileSync(warning, 'A copy into this folder is running, or was interrupted.\n')
    await fill(unfinished)
  } catch (error) {
    for (const path of [warning, made ?? unfinished]) rmSync(path, { recursive: true, force: true })
    throw error
  }
  moveUp(unfinished, `${kind}.meta`)
  rmSync(warning)
  return out
}

/** Resolves links in a path whose last parts may be missing. */
function realPathOf(path: string): string {
  return existsSync(path) ? realpathSync(path) : join(realPathOf(dirname(path)), basename(path))
}

function isVacant(path: string): boolean {
  return (
    !existsSync(path) ||
    (statSync(path).isDirectory() &&
      readdirSync(path).every((name: string): boolean => name === 'lost+found'))
  )
}

/** Moves a folder's contents to its parent. `last` goes last, since the store does not open without that file. */
function moveUp(folder: string, last: string): void {
  const parent = dirname(folder)
  for (const names of [readdirSync(folder).filter((name: string): boolean => name !== last), [last]]) {
    for (const name of names) renameSync(join(folder, name), join(parent, name))
    const descriptor = openSync(parent, 'r')
    fsyncSync(descriptor)
    closeSync(descriptor)
  }
  rmdirSync(folder)
}
