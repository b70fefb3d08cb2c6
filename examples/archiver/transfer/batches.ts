// Reads every regular file under a folder, as batches of parts, so that memory stays bounded.

import { closeSync, constants, type Dirent, openSync, readdirSync, readSync } from 'node:fs'

/** A whole file, or a piece of one. An empty file is one empty part. */
export interface Part {
  path: Buffer
  bytes: Buffer
  isLast: boolean
}

export const BATCH_BYTES = 32 * 2 ** 20
const BATCH_PARTS = 20_000
const SLASH = Buffer.from('/')

export class Folder {
  /** Paths are bytes, since a name need not be UTF-8. */
  readonly files: Buffer[] = []
  /** Links, devices, pipes and sockets, which have no content of their own. */
  otherEntries: number = 0
  readonly #onUnreadable: (path: Buffer, error: NodeJS.ErrnoException) => void

  /** Throws where the folder itself cannot be listed. */
  constructor(root: string, onUnreadable: (path: Buffer, error: NodeJS.ErrnoException) => void) {
    this.#onUnreadable = onUnreadable
    const pending = this.#list(Buffer.from(root))
    for (let folder = pending.pop(); folder !== undefined; folder = pending.pop()) {
      try {
        for (const inner of this.#list(folder)) pending.push(inner)
      } catch (error) {
        onUnreadable(folder, error as NodeJS.ErrnoException)
      }
    }
  }

  /** A batch's bytes are overwritten by the next. A file that fails midway has no last part. */
  *batches(partBytes: number): Generator<Part[]> {
    const memory = Buffer.alloc(BATCH_BYTES)
    let [batch, used]: [Part[], number] = [[], 0]
    for (const part of this.#parts((): Buffer => memory.subarray(used, used + partBytes))) {
      batch.push(part)
      used += part.bytes.length
      if (used + partBytes > BATCH_BYTES || batch.length === BATCH_PARTS) {
        yield batch
        ;[batch, used] = [[], 0]
      }
    }
    if (batch.length > 0) yield batch
  }

  *#parts(nextRoom: () => Buffer): Generator<Part> {
    for (const path of this.files) {
      let descriptor: number | undefined
      try {
        // Non-blocking, should a pipe have taken the file's place since it was listed.
        descriptor = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK)
        for (let isLast = false; !isLast;) {
          const room = nextRoom()
          const length = fill(room, descriptor)
          isLast = length < room.length
          yield { path, bytes: room.subarray(0, length), isLast }
        }
      } catch (error) {
        this.#onUnreadable(path, error as NodeJS.ErrnoException)
      } finally {
        if (descriptor !== undefined) closeSync(descriptor)
      }
    }
  }

  /** Takes note of a folder's files, and returns the folders in it. */
  #list(folder: Buffer): Buffer[] {
    const folders: Buffer[] = []
    const entries: Dirent<Buffer>[] = readdirSync(folder, { withFileTypes: true, encoding: 'buffer' })
    for (const entry of entries) {
      const path = Buffer.concat([folder, SLASH, entry.name])
      if (entry.isDirectory()) folders.push(path)
      else if (entry.isFile()) this.files.push(path)
      else this.otherEntries++
    }
    return folders
  }
}

/** Returns less than the room's length only at the end of the file. */
function fill(room: Buffer, descriptor: number): number {
  let length = 0
  for (let count = 1; count > 0 && length < room.length; length += count) {
    count = readSync(descriptor, room, length, room.length - length, null)
  }
  return length
}
