// The regular files under a folder. Paths are bytes, since a name need not be UTF-8.

import { constants, type Dirent, openSync, readdirSync, readSync, statSync } from 'node:fs'
import { inspect } from 'node:util'

import { warn } from './terminal'

export interface File {
  path: Buffer
  /** The path within the folder. */
  key: Buffer
  /** It changes whenever the file does. */
  stamp: string
}

const SLASH = Buffer.from('/')

export class Folder {
  readonly files: File[] = []
  readonly unreadable: Set<Buffer> = new Set()
  /** Links, devices, pipes and sockets, which have no content of their own. */
  otherEntries: number = 0

  /** Throws where the folder itself cannot be listed. */
  constructor(root: string, leftOut: string) {
    const keyStart = Buffer.byteLength(root) + 1
    const pending = entriesOf(Buffer.from(root))
    for (let next = pending.pop(); next !== undefined; next = pending.pop()) {
      const [path, entry] = next
      try {
        if (entry.isFile()) this.files.push({ path, key: path.subarray(keyStart), stamp: stampOf(path) })
        else if (!entry.isDirectory()) this.otherEntries++
        else if (path.toString() !== leftOut) for (const inner of entriesOf(path)) pending.push(inner)
      } catch (error) {
        this.skip(path, (error as NodeJS.ErrnoException).code)
      }
    }
  }

  get readable(): File[] {
    return this.files.filter(({ path }: File): boolean => !this.unreadable.has(path))
  }

  skip(path: Buffer, code: string | undefined): void {
    this.unreadable.add(path)
    warn(`Skipped ${inspect(path.toString())}: ${code}`)
  }
}

export function stampOf(path: Buffer): string {
  const { size, ctimeNs } = statSync(path, { bigint: true })
  return `${size} ${ctimeNs}`
}

/** Non-blocking, should a pipe have taken the file's place since it was listed. */
export function openFile(path: Buffer): number {
  return openSync(path, constants.O_RDONLY | constants.O_NONBLOCK)
}

/** Returns less than the room's length only at the end of the file. */
export function fill(room: Buffer, descriptor: number): number {
  let length = 0
  for (let count = 1; count > 0 && length < room.length; length += count) {
    count = readSync(descriptor, room, length, room.length - length, null)
  }
  return length
}

function entriesOf(folder: Buffer): [path: Buffer, entry: Dirent<Buffer>][] {
  const entries: Dirent<Buffer>[] = readdirSync(folder, { withFileTypes: true, encoding: 'buffer' })
  return entries.map((entry: Dirent<Buffer>): [Buffer, Dirent<Buffer>] => [
    Buffer.concat([folder, SLASH, entry.name]),
    entry,
  ])
}
