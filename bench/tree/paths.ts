// Real paths from this machine, in a fixed random order, and a value for each.

import assert from 'node:assert/strict'
import { type Dirent, readdirSync } from 'node:fs'

export const PATH_COUNT = 100_000
export const VALUE_BYTES = 64

const ROOTS = ['/usr', '/opt', '/etc', '/var/lib', process.cwd()]
const VALUES: Buffer[] = Array.from({ length: 256 }, (_: unknown, tag: number): Buffer =>
  Buffer.from(
    Array.from({ length: VALUE_BYTES }, (__: unknown, at: number): number => tag + at * (2 * tag + 1)),
  ),
)

let found: string[] | undefined

export function realPaths(): string[] {
  if (found !== undefined) return found
  const paths: string[] = []
  for (const root of ROOTS) collect(root, paths)
  assert(paths.length === PATH_COUNT, `${ROOTS.join(', ')} hold only ${paths.length} files`)
  return (found = shuffled(paths, 1))
}

/** Flat strings, as keys that come from a parser or a socket are, and laid out in their new order. */
export function shuffled(keys: string[], seed: number): string[] {
  const order = [...keys]
  for (let index = order.length - 1, state = seed; index > 0; index--) {
    state = (state * 48_271) % 0x7fff_ffff
    const other = state % (index + 1)
    ;[order[index], order[other]] = [order[other], order[index]]
  }
  return order.map((key: string): string => Buffer.from(key).toString())
}

export function valueOf(key: string): Buffer {
  return VALUES[key.length & 255]
}

export function checkValue(key: string, value: Uint8Array | undefined): void {
  assert(value?.length === VALUE_BYTES && value[0] === (key.length & 255))
}

/** Each folder above the paths, ending in a slash. */
export function foldersOf(paths: string[]): string[] {
  const folders = new Set<string>()
  for (const path of paths) {
    for (let end = 0; (end = path.indexOf('/', end) + 1) > 0;) folders.add(path.slice(0, end))
  }
  return shuffled([...folders], 3)
}

function collect(folder: string, paths: string[]): void {
  for (const entry of entriesOf(folder)) {
    if (paths.length === PATH_COUNT) return
    if (entry.isDirectory()) collect(`${folder}/${entry.name}`, paths)
    else paths.push(`${folder}/${entry.name}`)
  }
}

function entriesOf(folder: string): Dirent[] {
  try {
    return readdirSync(folder, { withFileTypes: true })
  } catch {
    return []
  }
}
