// Reads a folder's files as batches of parts, so that memory stays bounded.

import { closeSync } from 'node:fs'

import { fill, type Folder, openFile } from '../folder'

/** A whole file, or a piece of one. An empty file is one empty part. */
export interface Part {
  path: Buffer
  bytes: Buffer
  isLast: boolean
}

export const BATCH_BYTES = 32 * 2 ** 20
const BATCH_PARTS = 20_000

/** A batch's bytes are overwritten by the next. A file that fails midway has no last part. */
export function* batchesOf(folder: Folder, partBytes: number): Generator<Part[]> {
  const memory = Buffer.alloc(BATCH_BYTES)
  let [batch, used]: [Part[], number] = [[], 0]
  for (const part of partsOf(folder, (): Buffer => memory.subarray(used, used + partBytes))) {
    batch.push(part)
    used += part.bytes.length
    if (used + partBytes > BATCH_BYTES || batch.length === BATCH_PARTS) {
      yield batch
      ;[batch, used] = [[], 0]
    }
  }
  if (batch.length > 0) yield batch
}

function* partsOf(folder: Folder, nextRoom: () => Buffer): Generator<Part> {
  for (const { path } of folder.readable) {
    let descriptor: number | undefined
    try {
      descriptor = openFile(path)
      for (let isLast = false; !isLast;) {
        const room = nextRoom()
        const length = fill(room, descriptor)
        isLast = length < room.length
        yield { path, bytes: room.subarray(0, length), isLast }
      }
    } catch (error) {
      folder.skip(path, (error as NodeJS.ErrnoException).code)
    } finally {
      if (descriptor !== undefined) closeSync(descriptor)
    }
  }
}
